"""Media types by a name's ending. The table is ours, so every node says the same on any host."""

from pathlib import PurePosixPath

from codedcache.web.app import BINARY

_ENDINGS = {
    "application/dash+xml": "mpd",
    "application/epub+zip": "epub",
    "application/gzip": "gz tgz",
    "application/json": "json",
    "application/pdf": "pdf",
    "application/vnd.apple.mpegurl": "m3u8",
    "application/wasm": "wasm",
    "application/x-iso9660-image": "iso",
    "application/x-subrip": "srt",
    "application/x-tar": "tar",
    "application/x-xz": "xz",
    "application/xhtml+xml": "xhtml",
    "application/xml": "xml",
    "application/zip": "zip",
    "application/zstd": "zst",
    "audio/aac": "aac",
    "audio/flac": "flac",
    "audio/mp4": "m4a m4b",
    "audio/mpeg": "mp3",
    "audio/mpegurl": "m3u",
    "audio/ogg": "oga ogg opus",
    "audio/wav": "wav",
    "audio/x-matroska": "mka",
    "font/otf": "otf",
    "font/ttf": "ttf",
    "font/woff": "woff",
    "font/woff2": "woff2",
    "image/avif": "avif",
    "image/bmp": "bmp",
    "image/gif": "gif",
    "image/heic": "heic",
    "image/jpeg": "jpeg jpg",
    "image/png": "png",
    "image/svg+xml": "svg",
    "image/tiff": "tif tiff",
    "image/vnd.microsoft.icon": "ico",
    "image/webp": "webp",
    "text/css": "css",
    "text/csv": "csv",
    "text/html": "htm html",
    "text/javascript": "js mjs",
    "text/markdown": "md",
    "text/plain": "log txt",
    "text/vtt": "vtt",
    "video/3gpp": "3gp",
    "video/iso.segment": "m4s",
    "video/mp2t": "m2ts mts ts",
    "video/mp4": "m4v mp4",
    "video/mpeg": "mpeg mpg",
    "video/ogg": "ogv",
    "video/quicktime": "mov",
    "video/webm": "webm",
    "video/x-flv": "flv",
    "video/x-matroska": "mkv",
    "video/x-ms-wmv": "wmv",
    "video/x-msvideo": "avi",
}
_TYPES = {f".{ending}": kind for kind, endings in _ENDINGS.items() for ending in endings.split()}


def media_type(name: str) -> str:
    """wget keeps a URL's query in a mirrored file's name, as in `site.css?v=2`."""
    last = name.rpartition("/")[2].lower()
    endings = (PurePosixPath(form).suffix for form in (last, last.partition("?")[0]))
    return next((_TYPES[ending] for ending in endings if ending in _TYPES), BINARY)
