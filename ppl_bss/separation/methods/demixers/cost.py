"""What an online demixer takes."""

from ppl_bss.separation.cost import Cost
from ppl_bss.separation.method import Request
from ppl_bss.separation.methods.demixers.initialise import WARM_UP_SAMPLES
from ppl_bss.separation.methods.demixers.separator import SEGMENT

_SAMPLE_SECONDS, _OPERATION_SECONDS = 1e-6, 5e-10


def cost(request: Request) -> Cost:
    """The expected cost of the whole run. The EKF has a covariance over the entries of the matrix."""
    sources, spec = request.options.num_sources or 2, request.recipe.demixer
    operations = sources ** (5 if spec and spec.method == "ekf" else 3)
    seconds = (WARM_UP_SAMPLES + request.samples) * (_SAMPLE_SECONDS + _OPERATION_SECONDS * operations)
    return Cost(1 + seconds, 8 * sources * (len(request.excerpt) + 4 * SEGMENT) * request.excerpt.shape[1])
