"""From the bytes of a text file to UTF-8 with plain line ends."""

import codecs
import re

from airkrige.data.account import Account
from airkrige.data.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"]
_ASIAN = ["cp932", "gb18030", "cp949", "cp950"]


def to_utf8(raw: bytes, name: str, encoding: str | None, account: Account) -> bytes:
    """Decode by the file's own mark, else the given encoding, else UTF-8, else a code page, with a warning."""
    encoding = next((marked for mark, marked in _MARKS if raw.startswith(mark)), encoding or _unmarked_utf16(raw))
    if encoding is not None or not raw.isascii():
        try:
            raw = raw.decode(encoding or "utf-8").lstrip("\ufeff").encode()
        except LookupError:
            raise InputError(f"There is no encoding {encoding!r}. Give one such as utf-8 or cp1252.") from None
        except UnicodeError as error:
            if encoding is not None:
                line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
                raise InputError(
                    f"{name}, line {line}: this is not {encoding} text. Give another --encoding."
                ) from None
            raw = _from_code_page(raw, name, account)
    raw = raw.rstrip(b"\x00\x1a")
    if b"\x00" in raw:
        raise InputError(f"{name} is not a table that can be read. Save it as CSV, .xlsx, Parquet or NetCDF.")
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw


def _unmarked_utf16(raw: bytes) -> str | None:
    even, odd = raw[0:2000:2], raw[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _from_code_page(raw: bytes, name: str, account: Account) -> bytes:
    first = re.search(rb"[\x80-\xff]", raw)
    start = first.start() if first else 0
    words = b" ".join(dict.fromkeys(re.findall(rb"[A-Za-z\x80-\xff]+", raw[max(start - 40, 0) : start + 200_000])))
    encoding = "cp1252"
    # Detection is a toss-up on a few accented letters, so it is used only on whole words of another script.
    if re.search(rb"[\x80-\xff]{4}", words):
        from charset_normalizer import from_bytes

        best = from_bytes(words, cp_isolation=_CODE_PAGES + _ASIAN).best()
        encoding = best.encoding if best else encoding
    try:
        text = raw.decode(encoding)
    except UnicodeError:
        encoding, text = "latin-1", raw.decode("latin-1")
    example = re.search(r"[^\s,;\"]{0,20}[^\x00-\x7f][^\s,;\"]{0,20}", text[max(start - 20, 0) : start + 60])
    account.note(
        f"{name} is not UTF-8 and was read as {encoding}, which gives {example[0] if example else ''!r}. "
        "If names look wrong, give --encoding.",
        warn=True,
    )
    return text.encode()
