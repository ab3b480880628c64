"""Whether to trust a run, in words."""

import textwrap
from dataclasses import dataclass
from typing import Any

from ppl_bss.diagnostics import checks
from ppl_bss.diagnostics.archives import archive_of
from ppl_bss.diagnostics.checks import Finding, Status
from ppl_bss.diagnostics.parameter_sampler import parameter_sampler
from ppl_bss.diagnostics.refinement import refinement

_GRAVEST_FIRST: tuple[Status, ...] = ("fail", "warn", "pass", "skipped")


@dataclass(frozen=True)
class Diagnosis:
    """The outcome of `diagnose`. Print it to read it.

    Attributes:
        findings: Gravest first. Each has a `check`, a `status`, a `message`, `advice` and `figures`.
    """

    findings: tuple[Finding, ...]

    @property
    def status(self) -> Status:
        """The gravest of "fail", "warn" and "pass"; or "skipped", if nothing could be checked."""
        return self.findings[0].status

    @property
    def problems(self) -> list[Finding]:
        """The findings that fail or warn."""
        return [finding for finding in self.findings if finding.status in ("fail", "warn")]

    @property
    def headline(self) -> str:
        """The status in words, with the checks that decide it."""
        gravest = ", ".join(dict.fromkeys(each.check for each in self.findings if each.status == self.status))
        unchecked = any(each.status == "skipped" and each.check != "chains" for each in self.findings)
        unchecked &= all(each.check != "fit" for each in self.findings)
        return {
            "fail": f"Do not trust this run. Failed: {gravest}.",
            "warn": f"Use this run with care. See: {gravest}.",
            "pass": "No problem was found" + ", but the model's fit was not checked" * unchecked + ".",
            "skipped": "This run cannot be checked.",
        }[self.status]

    def to_dict(self) -> dict[str, Any]:
        """The status, the headline and the findings, as JSON values."""
        findings = [finding._asdict() for finding in self.findings]
        return {"status": self.status, "headline": self.headline, "findings": findings}

    def __str__(self) -> str:
        lines = [self.headline, ""]
        for check, status, message, advice, _ in self.findings:
            label = f"{status:9}{check:13}"
            lines += textwrap.wrap(message, 100, initial_indent=label, subsequent_indent=" " * len(label))
            lines += textwrap.wrap(advice, 100, initial_indent="-> ".rjust(25), subsequent_indent=" " * 25)
        return "\n".join(lines)

    __repr__ = __str__


def diagnose(run: Any) -> Diagnosis:
    """Checks whether a run can be trusted.

    Args:
        run: A `Posterior`, `Refined` or `Chains`, the result of `separate`, ArviZ data, or the path of a
            posterior.nc or of its folder.

    Returns:
        The outcome of every check that applies.

    Raises:
        TypeError: If `run` is none of those.
        InputError: If a file is damaged, or the file or data are not from ppl-bss or are of a newer format.
    """
    archive = archive_of(run)
    findings = [*checks.separation(archive), *checks.fit(archive)]
    if "sample_stats" in archive.groups:
        findings += [finding for check in checks.OF_A_POSTERIOR for finding in check(archive)]
    elif "parameter_sampler" in archive.attrs:
        findings += parameter_sampler(archive)
    elif "refinement" in archive.attrs:
        findings += refinement(archive)
    elif "posterior" in archive.groups:
        advice = "Judge them with ArviZ's rhat and ess."
        findings.append(Finding("posterior", "skipped", "These draws are not a particle filter's.", advice))
    else:
        findings.append(Finding("posterior", "skipped", "The run has no posterior draws to check."))
    return Diagnosis(tuple(sorted(findings, key=lambda finding: _GRAVEST_FIRST.index(finding.status))))
