"""What the rest of plam asks of a family."""

from plam.families.latent_response import LatentResponse
from plam.families.likelihood import Likelihood
from plam.families.reporting import Labels, Reporting
from plam.families.supports import Support


class Family(LatentResponse, Reporting, Likelihood):
    """A distribution for the response, with its link.

    It is three protocols. The `Likelihood` fits and compares structures, the `LatentResponse` lets methods
    for normal noise work on any response, and `Reporting` describes a finished fit.

    Attributes
    ----------
    support
        The values that the response may take.
    labels
        The family's words in the summary and the plots.
    """

    name: str
    support: Support
    labels = Labels()
