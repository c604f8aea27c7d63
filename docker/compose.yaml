# One host: frontend and backend on port 60001.
# The settings are config/config.yaml beside this file, readable by user 10001. docs/setup.md has the steps.
services:
  reelgate:
    image: reelgate
    build:
      context: ..
      dockerfile: docker/Dockerfile
    command: ["run", "/etc/reelgate/config.yaml"]
    # Behind Docker's port proxy every viewer would seem to come from one private address.
    network_mode: host
    volumes:
      - ./config:/etc/reelgate:ro
      # StorageBasePath. With rslave, disks that are mounted later show too.
      - /mnt/media:/mnt/media:ro,rslave
      - cache:/var/cache/reelgate
      - state:/var/lib/reelgate
    restart: unless-stopped
    # Longer than Server.drainTimeout.
    stop_grace_period: 45s
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

volumes:
  cache:
  state:
