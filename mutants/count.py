"""Disables each refusal of a library in turn, and counts those that `check` notices.

One whole check shows which cases depend on which refusal, since the site tries each refused response again
without each refusal that it met. Only those cases can change, so only they are run against each mutant.
"""

import argparse
import contextlib
import fnmatch
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any, cast

import tomllib
from library import HERE, LIBRARIES, Library
from shop import ORIGIN, Shop
from sk_soft import Refused, State, Token

Cases = dict[str, dict[str, Any]]

NOTICED = ("finding", "policy")
# How many of a refusal's cases its mutant gets.
CASES_FOR_EACH = 2


def check(token: Token, shop: Shop, *words: str) -> Cases:
    report = token.check_site(shop, origin=ORIGIN, attestation="chain", all=True, args=words)
    return {case["fault"]: cast(dict[str, Any], case) for case in report.cases}


def noticed(token: Token, shop: Shop, sound: Cases, refusal: str) -> tuple[str, str] | None:
    """Whether the mutant gets a finding, or else another answer on a policy, and in which case."""
    marks = shop.needed.get(refusal, [])
    cases = [case for case in sound.values() if any(it in (case["output"] or "") for it in marks)]
    cases.sort(key=lambda case: case["verdict"] != "pass")
    if not cases:
        return None
    mutant = check(
        token, Shop(shop.library, refusal), *(f"--only={it['fault']}" for it in cases[:CASES_FOR_EACH])
    )
    for verdict in NOTICED:
        for name, case in mutant.items():
            if case["verdict"] == verdict and (sound[name]["observed"], case["observed"]) == (
                "reject",
                "accept",
            ):
                return verdict, name
    return None


def probe(token: Token, shop: Shop, faults: str) -> None:
    """Registers and logs in under faults that `check` does not send, to reach a survivor."""
    state, user = State(), f"prober{len(shop.handles)}"
    with contextlib.suppress(Refused), token.fault(faults):
        options = shop.register_options(state, user)
        shop.register(state, token.webauthn_create(options, origin=ORIGIN, attestation="chain"))
        shop.login(state, token.webauthn_get(shop.login_options(state, user), origin=ORIGIN))


def judge(
    refusal: str, kind: str | None, shop: Shop, entries: list[dict[str, Any]]
) -> tuple[str, str | None]:
    """What became of a refusal, and what is wrong with its entries, if anything."""
    claimed = [entry["kind"] for entry in entries]
    if kind:
        return kind, "is noticed, so it needs no entry" if entries else None
    if refusal in shop.needed:
        return "unexplained", "lets a response in without a word from check"
    if len(claimed) != 1:
        return "unexplained", f"survives, and has {len(claimed)} entries"
    if (claimed[0] == "masked") != (refusal in shop.met):
        return (
            "unexplained",
            f"is said to be {claimed[0]}, and is {'' if refusal in shop.met else 'not '}reached",
        )
    return claimed[0], None


def count(token: Token, library: Library, survivors: dict[str, Any], is_verbose: bool) -> list[str]:
    """Prints the library's figures, and returns what is wrong with `survivors`."""
    if library.version != survivors["version"]:
        return [f"the survivors are those of {survivors['version']}, and {library.version} is installed"]
    shop = Shop(library)
    sound = check(token, shop)
    if findings := [name for name, case in sound.items() if case["verdict"] in ("finding", "unconfirmed")]:
        return [f"check has findings with no refusal disabled: {findings}"]
    for faults in survivors["probes"]:
        probe(token, shop, faults)

    places = [(place, entry) for entry in survivors["survivors"] for place in expand(entry["at"])]
    problems = [
        f"{it} is no refusal" for it, _ in places if not any(is_at(name, it) for name in library.refusals)
    ]
    tally: Counter[str] = Counter()
    for refusal, source in library.refusals.items():
        kind, case = noticed(token, shop, sound, refusal) or (None, "")
        entries = [entry for place, entry in places if is_at(refusal, place)]
        kind, problem = judge(refusal, kind, shop, entries)
        tally[kind] += 1
        if problem:
            problems.append(f"{refusal} {problem}: {source}")
        if is_verbose:
            print(f"{kind:11} {refusal} {case or '; '.join(sorted(shop.behind[refusal]))[:200]}", flush=True)
    counts = ", ".join(f"{number} {kind}" for kind, number in sorted(tally.items()))
    print(f"{len(sound)} cases, {tally.total()} refusals: {counts}", flush=True)
    return problems


def expand(places: list[str]) -> list[str]:
    """`FILE:1,2` stands for two places."""
    split = (place.rpartition(":") for place in places)
    return [f"{file}:{line}" for file, _, lines in split for line in lines.split(",")]


def is_at(refusal: str, place: str) -> bool:
    """A place may have wildcards, and needs no folder."""
    return fnmatch.fnmatch(f"/{refusal}", f"*/{place}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--verbose", action="store_true", help="say what became of each refusal")
    parser.add_argument("library", nargs="?", choices=LIBRARIES)
    arguments = parser.parse_args()
    problems = []
    for name in [arguments.library] if arguments.library else LIBRARIES:
        survivors = tomllib.loads((HERE / f"{name}.toml").read_text())
        with tempfile.TemporaryDirectory(prefix="sk-soft-mutants-") as folder:
            token = Token(Path(folder) / "token")
            with LIBRARIES[name](Path(folder), token) as library:
                print(name, library.version, flush=True)
                problems += count(token, library, survivors, arguments.verbose)
    for problem in problems:
        print(problem, file=sys.stderr)
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())
