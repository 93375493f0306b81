"""The papers that a report's methods may cite, as text and as BibTeX."""

from typing import NamedTuple


class Reference(NamedTuple):
    authors: str  # as BibTeX has them: "Meng, X.-L. and Wong, W. H."
    year: int
    title: str
    journal: str
    volume: str = ""
    pages: str = ""

    @property
    def _surnames(self) -> list[str]:
        return [author.partition(",")[0] for author in self.authors.split(" and ")]

    @property
    def cited(self) -> str:
        """As a sentence names it."""
        names = self._surnames
        return f"{' and '.join(names) if len(names) < 3 else names[0] + ' et al.'} {self.year}"

    @property
    def text(self) -> str:
        place = f" {self.volume}:{self.pages.replace('--', '–')}" if self.volume else ""
        authors = self.authors.replace(" and ", "; ")
        return f"{authors} ({self.year}). {self.title}. {self.journal}{place}."

    @property
    def bibtex(self) -> str:
        fields = {"author": self.authors, "title": f"{{{self.title}}}", "journal": self.journal}
        fields |= {"year": str(self.year), "volume": self.volume, "pages": self.pages}
        lines = "".join(f"  {key} = {{{value}}},\n" for key, value in fields.items() if value)
        return f"@article{{{self._surnames[0].lower()}{self.year},\n{lines}}}\n"


CAPUTO = Reference(
    "Caputo, M.",
    1967,
    "Linear models of dissipation whose Q is almost frequency independent, II",
    "Geophysical Journal International",
    "13",
    "529--539",
)
CAPUTO_FABRIZIO = Reference(
    "Caputo, M. and Fabrizio, M.",
    2015,
    "A new definition of fractional derivative without singular kernel",
    "Progress in Fractional Differentiation and Applications",
    "1",
    "73--85",
)
ATANGANA_BALEANU = Reference(
    "Atangana, A. and Baleanu, D.",
    2016,
    "New fractional derivatives with nonlocal and non-singular kernel: theory and application to "
    "heat transfer model",
    "Thermal Science",
    "20",
    "763--769",
)
CONFORMABLE = Reference(
    "Khalil, R. and Al Horani, M. and Yousef, A. and Sababheh, M.",
    2014,
    "A new definition of fractional derivative",
    "Journal of Computational and Applied Mathematics",
    "264",
    "65--70",
)
NUTS = Reference(
    "Hoffman, M. D. and Gelman, A.",
    2014,
    "The No-U-Turn sampler: adaptively setting path lengths in Hamiltonian Monte Carlo",
    "Journal of Machine Learning Research",
    "15",
    "1593--1623",
)
NUMPYRO = Reference(
    "Phan, D. and Pradhan, N. and Jankowiak, M.",
    2019,
    "Composable effects for flexible and accelerated probabilistic programming in NumPyro",
    "arXiv:1912.11554",
)
R_HAT = Reference(
    "Vehtari, A. and Gelman, A. and Simpson, D. and Carpenter, B. and Bürkner, P.-C.",
    2021,
    "Rank-normalization, folding, and localization: an improved R-hat for assessing convergence "
    "of MCMC",
    "Bayesian Analysis",
    "16",
    "667--718",
)
SOLVER_CHECK = Reference(
    "Timonen, J. and Siccha, N. and Bales, B. and Lähdesmäki, H. and Vehtari, A.",
    2023,
    "An importance sampling approach for reliable and efficient inference in Bayesian ordinary "
    "differential equation models",
    "Stat",
    "12",
    "e614",
)
BRIDGE = Reference(
    "Meng, X.-L. and Wong, W. H.",
    1996,
    "Simulating ratios of normalizing constants via a simple identity: a theoretical exploration",
    "Statistica Sinica",
    "6",
    "831--860",
)
DENSITY_AT_ONE = Reference(
    "Chen, M.-H.",
    1994,
    "Importance-weighted marginal Bayesian posterior density estimation",
    "Journal of the American Statistical Association",
    "89",
    "818--824",
)
SPLINES = Reference(
    "Lang, S. and Brezger, A.",
    2004,
    "Bayesian P-splines",
    "Journal of Computational and Graphical Statistics",
    "13",
    "183--212",
)
_ALL = sorted(value for value in list(globals().values()) if isinstance(value, Reference))


def cited_in(text: str) -> list[Reference]:
    """In alphabetical order."""
    return [reference for reference in _ALL if reference.cited in text]


def as_bibtex(references: list[Reference], version: str) -> str:
    """With an entry for this version of fode-jax."""
    own = (
        "@misc{fodejax,\n  author = {{The fode-jax maintainers}},\n"
        "  title = {{fode-jax: fractional-order population models in JAX}},\n"
        f"  note = {{Version {version}}},\n}}\n"
    )
    return "\n".join([own, *(reference.bibtex for reference in references)])
