"""Make a process fit the machine that it runs on: its proxy, its encodings and its secrets."""

import io
import os
import sys
from urllib.parse import unquote, urlsplit

_LOOPBACK_NAMES = ("127.0.0.1", "localhost")


def bypass_proxy_for_loopback() -> None:
    """Keep calls to this machine away from a proxy, in this process and in those it starts."""
    from urllib.request import getproxies

    proxies = getproxies()
    direct = [host.strip() for host in proxies.pop("no", "").split(",") if host.strip()]
    if not proxies or "*" in direct:
        return
    for scheme, url in proxies.items():  # once no_proxy is set, Python ignores the system's
        os.environ.setdefault(f"{scheme}_proxy", url)
    hosts = ",".join(dict.fromkeys([*direct, *_LOOPBACK_NAMES]))
    os.environ["no_proxy"] = os.environ["NO_PROXY"] = hosts


def take_password_out_of_url() -> None:
    """Move `user:password@` from PREFECT_API_URL, which Prefect logs, to where it keeps secrets."""
    try:
        url = urlsplit(os.environ.get("PREFECT_API_URL", ""))
    except ValueError:  # refused when the server is first called
        return
    login, _, host = url.netloc.rpartition("@")
    if login:
        os.environ["PREFECT_API_AUTH_STRING"] = unquote(login)
        os.environ["PREFECT_API_URL"] = url._replace(netloc=host).geturl()


def print_any_text() -> None:
    """Write files and pipes as UTF-8, unless told otherwise; escape what an encoding lacks."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.encoding.lower() != "utf-8":
            is_chosen = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=None if is_chosen else "utf-8", errors="backslashreplace")
