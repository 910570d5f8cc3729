"""The ways in which editors, shells and other systems save the same text."""

SAVED_FORMS = {
    "plain": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-16-unmarked": lambda text: text.encode("utf-16-le"),
    "indented": lambda text: ("\n" + "".join(f"  {line} \t\n" for line in text.splitlines())).encode(),
    "no-final-newline": lambda text: text.rstrip().encode(),
}
