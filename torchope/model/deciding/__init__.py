"""From a result document's estimates to a decision: limits, bounds, and which policies could be the best."""

from torchope.base.settings import Settings
from torchope.estimators.limits import Limits
from torchope.estimators.objective import Objective
from torchope.model.assessment import Assessed, Entry
from torchope.model.deciding.bounding import add_bounds
from torchope.model.deciding.limiting import keep_within
from torchope.model.deciding.ranking import count_labels, rule_out
from torchope.model.deciding.scale import Scale
from torchope.model.fitted import Fitted
from torchope.policies import Target


def complete(
    document: Entry,
    fitted: Fitted,
    settings: Settings,
    targets: list[Target],
    assessed: list[Assessed],
    logging: Assessed,
    scale: Scale,
) -> Entry:
    """The document, changed in place."""
    limits = Limits.of(fitted.data, settings.steps or Objective(settings.objective, settings.gamma).steps)
    errors = [own.errors for own in (*assessed, logging)]
    keep_within(document, limits, errors)
    add_bounds(document, fitted, settings, targets, errors, limits, scale)
    rule_out(document, errors)
    count_labels(document, errors)
    return document
