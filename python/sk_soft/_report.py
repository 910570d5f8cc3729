"""What `check` found, and what that means for a test."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypedDict

# pytest leaves this module out of a failed test's traceback.
__tracebackhide__ = True


class Case(TypedDict):
    """One thing that `check` tried. `fault` is its name, and a finding has a `grade`."""

    fault: str
    verdict: Literal["pass", "finding", "policy", "not-exercised", "unconfirmed"]
    why: str | None
    reproduce: str
    seen: str | None
    """Who got in as whom, or what else happened."""
    grade: Literal["critical", "high", "medium", "low"] | None
    known: bool
    """Whether the baseline file has this finding."""
    fails: bool
    """Whether it is a finding that neither that file nor `--fail-on` lets pass."""


class Step(TypedDict):
    """One thing that a site must do, and whether it does."""

    step: str
    name: str
    status: Literal["ok", "finding", "policy", "not-tested"]
    cases: list[str]
    why: str
    mend: str | None


@dataclass(frozen=True)
class Report:
    """What `check --format json` printed. Its exit `status` is 1 if a finding is one that fails the check."""

    status: int
    trouble: str | None
    steps: list[Step] = field(repr=False)
    cases: list[Case] = field(repr=False)

    @property
    def findings(self) -> list[Case]:
        return [case for case in self.cases if case["verdict"] == "finding"]


class Trouble(Exception):
    """The site or the client could not be judged. `report` has what was seen until then."""

    def __init__(self, report: Report) -> None:
        super().__init__(report)
        self.report = report

    def __str__(self) -> str:
        return str(self.report.trouble)


class Result(NamedTuple):
    name: str
    outcome: Literal["passed", "failed", "known", "skipped"]
    why: str


def results(report: Report) -> Iterator[Result]:
    """A result for each case, and for each step that was not tested."""
    for case in report.cases:
        name, verdict, why = case["fault"], case["verdict"], case["why"] or ""
        if verdict == "finding":
            yield Result(name, "failed" if case["fails"] else "known", _explain(case, report.steps))
        else:
            yield Result(name, "passed" if verdict == "pass" else "skipped", f"{verdict}: {why}")
    for step in report.steps:
        if step["status"] == "not-tested":
            yield Result(step["name"], "skipped", f"not tested: {step['why']}")


def _explain(finding: Case, steps: list[Step]) -> str:
    name = finding["fault"]
    mends = [step["mend"] for step in steps if name in step["cases"]]
    lines = [f"{finding['grade']}: {finding['why']}", finding["seen"], *mends]
    return "\n".join([*filter(None, lines), f"To run it alone, add --only={name} to args."])
