# Split hosts: the frontend on port 60001, beside the media server.
# The settings are config/config.yaml beside this file, readable by user 10001. docs/setup.md has the steps.
services:
  reelgate:
    image: reelgate
    build:
      context: ..
      dockerfile: docker/Dockerfile
    command: ["frontend", "/etc/reelgate/config.yaml"]
    # Behind Docker's port proxy every viewer would seem to come from one private address.
    network_mode: host
    volumes:
      - ./config:/etc/reelgate:ro
    restart: unless-stopped
    # Longer than Server.drainTimeout.
    stop_grace_period: 45s
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
