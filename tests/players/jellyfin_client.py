"""Logs in, asks for PlaybackInfo and fetches an item, as Jellyfin's Python players do.

Usage: jellyfin_client.py SERVER USER PASSWORD ITEM

Writes `stream`, `download` and `tokenless` to the working folder, and prints where each came from.
"""

import sys
from pathlib import Path

import requests
from jellyfin_apiclient_python import JellyfinClient


def main(server: str, user: str, password: str, item: str) -> None:
    client = JellyfinClient()
    client.config.app("Reelgate tests", "1.0", "Test device", "test-device")
    client.config.data["auth.ssl"] = False
    client.auth.connect_to_address(server)
    if not client.auth.login(server, user, password):
        sys.exit("the login failed")
    # Server discovery would broadcast on the network.
    client.authenticate(client.auth.credentials.get_credentials(), discover=False)

    api = client.jellyfin
    info = api.get_play_info(item, {"DirectPlayProfiles": [{"Type": "Video"}]})
    source = info["MediaSources"][0]["Id"]
    urls = {
        "stream": api.video_url(item, source),
        "download": api.download_url(item),
        "tokenless": api.video_url(item, source, include_apikey=False),
    }
    for name, url in urls.items():
        response = requests.get(url, timeout=30)
        response.raise_for_status()
        Path(name).write_bytes(response.content)
        print(response.url)


if __name__ == "__main__":
    main(*sys.argv[1:])
