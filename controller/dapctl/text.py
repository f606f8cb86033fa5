"""Text files as editors and spreadsheets save them."""

import codecs
from contextlib import suppress

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_OTHER_PAGES = ("utf-8", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950")


def decode_text(data: bytes) -> str:
    """Decode by the byte-order mark, else as UTF-16, UTF-8 or Windows-1252; every line then ends in a line feed."""
    encoding = _marked(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"not valid {encoding} text at byte {error.start}; save it as UTF-8") from None
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def is_guessed(data: bytes) -> bool:
    """Whether `decode_text` takes this for Windows-1252, which it cannot tell from another code page."""
    return not _marked(data) and data.decode(errors="ignore").encode() != data


def is_garbled(text: str, right: str) -> bool:
    """Whether `text` is what that guess made of `right`."""
    for page in _OTHER_PAGES:
        with suppress(UnicodeError):
            if right.encode(page).decode("cp1252", errors="replace") == text:
                return True
    return False


def _marked(data: bytes) -> str | None:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 4:
        return "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    return encoding
