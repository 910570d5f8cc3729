"""Writes the reference for commands and faults from what `sk-soft` prints. scripts/manual runs this."""

import json
import re
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path

REFERENCE = Path(__file__).resolve().parents[2] / "docs/reference"
# A page's introduction is written by hand, and ends with this line.
MARK = "<!-- scripts/manual writes the rest of this page. -->\n"
# The pages that explain faults in tables. A fault links to the first section that has it.
FAULT_PAGES = ["login-faults.md", "passkey-faults.md", "damage.md", "device-faults.md"]
# In a help text: an option or argument, and its description, which may go on in deeper lines.
ENTRY = re.compile(r"^ {2,6}([-<\[]\S*(?: \S+)*)(.*(?:\n+ {10}.*)*)", re.MULTILINE)

# Runs `sk-soft` with these arguments, and returns its output.
Run = Callable[..., str]


def pages(run: Run) -> Iterator[tuple[Path, str]]:
    """Each generated page, and the text that it should have."""
    for name, parts in [("commands.md", commands(run)), ("faults.md", faults(run))]:
        introduction = (REFERENCE / name).read_text().partition(MARK)[0]
        yield REFERENCE / name, introduction + MARK + "\n" + "\n\n".join(parts) + "\n"


def commands(run: Run, *words: str) -> Iterator[str]:
    about, _, rest = run(*words, "--help").partition("\nUsage: ")
    usage, _, rest = rest.partition("\n\n")
    rest, _, examples = rest.partition("\nExamples:\n")
    listed = re.findall(r"^  (?!help )([a-z][a-z-]*)  +(.*)", rest, re.MULTILINE)
    if words:
        yield f"{'#' * (len(words) + 1)} {' '.join(words)}"
        yield sentences(about)
        yield block("text", usage)
        options = [(name, text) for name, text in ENTRY.findall(rest) if not re.search("--home|--help", name)]
        if options:
            yield table(["Argument", "Meaning"], [[f"`{name}`", plain(text)] for name, text in options])
        for paragraph in rest.strip().split("\n\n"):
            if not paragraph.startswith(" ") and not paragraph.splitlines()[0].endswith(":"):
                yield sentences(paragraph)
        if examples:
            yield block("console", examples)
    else:
        yield table(["Command", "Does"], [[f"[`{name}`](#{name})", plain(text)] for name, text in listed])
    for name, _ in listed:
        yield from commands(run, *words, name)


def faults(run: Run) -> Iterator[str]:
    groups: dict[str, list[list[str]]] = {"Logins": [], "Passkeys": [], "The USB device": []}
    for kind in json.loads(run("fault", "kinds", "--json")):
        group = "Passkeys" if kind["passkeys_only"] else "Logins"
        at = ", ".join(kind["ceremonies"])
        if kind["device_only"]:
            group = "The USB device"
            at = "a command"
        name = f"[`{kind['usage']}`]({section_about(kind['name'])})"
        groups[group].append([name, at, kind["teller"], plain(kind["effect"])])
    for group, rows in groups.items():
        yield f"## {group}"
        yield table(["Fault", "At", "Told by", "What the other side gets"], rows)


def section_about(fault: str) -> str:
    in_first_cell = re.compile(rf"^\| [^|]*`(create:)?{fault}[`=\[]", re.MULTILINE)
    for page in FAULT_PAGES:
        for section in re.split(r"^#+ ", (REFERENCE / page).read_text(), flags=re.MULTILINE):
            if in_first_cell.search(section):
                return f"{page}#{anchor(section.splitlines()[0])}"
    raise LookupError(f"no table in {', '.join(FAULT_PAGES)} has a row for the fault {fault}")


def anchor(heading: str) -> str:
    return re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")


def plain(text: str) -> str:
    """As one line of Markdown. Each of an option's listed values gets a line break before it."""
    text = re.sub(r"(`.*?`)|<", lambda match: match[1] or "&lt;", text)
    text = re.sub(r"\s+Possible values:", "", text)
    # clap shows a variable with its present value.
    text = re.sub(r"\[env: (\w+)=.*?\]", r"[env: \1]", text)
    text = re.sub(r"\n +- (\S+):", r"<br>`\1`:", text)
    return " ".join(text.split())


def sentences(text: str) -> str:
    return "\n\n".join(plain(paragraph).removesuffix(".") + "." for paragraph in text.strip().split("\n\n"))


def block(language: str, text: str) -> str:
    return "\n".join([f"```{language}", *(line.strip() for line in text.strip().splitlines()), "```"])


def table(heads: list[str], rows: list[list[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in [heads, *rows]]
    return "\n".join([lines[0], "|---" * len(heads) + "|", *lines[1:]])


if __name__ == "__main__":
    for path, text in pages(lambda *words: subprocess.check_output(["sk-soft", *words], text=True)):
        path.write_text(text)
