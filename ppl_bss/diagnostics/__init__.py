"""Whether to trust a run, which model fits better, and how good an estimate is."""

from ppl_bss.diagnostics.archives import write_posterior
from ppl_bss.diagnostics.comparison import Comparison, compare
from ppl_bss.diagnostics.report import write_report
from ppl_bss.diagnostics.verdict import Diagnosis, diagnose

__all__ = ["Comparison", "Diagnosis", "compare", "diagnose", "write_posterior", "write_report"]
