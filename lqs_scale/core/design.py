"""How a table's columns become the model's terms."""

from dataclasses import dataclass, field

INTERCEPT = "(intercept)"
MAX_COEFFICIENTS = 1000
MAX_LEVELS = 500


@dataclass(frozen=True)
class Design:
    target: str
    features: tuple[str, ...]
    intercept: bool
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The levels of each categorical feature, the reference level first."""
    weights: str | None = None

    def coded_levels(self, feature: str) -> tuple[str, ...]:
        """The levels that get a term. Without an intercept the first categorical keeps all, as in R."""
        first = next(name for name in self.features if name in self.levels)
        return self.levels[feature][0 if feature == first and not self.intercept else 1 :]

    def terms_of(self, feature: str) -> list[str]:
        if feature not in self.levels:
            return [feature]
        return [f"{feature}[{level}]" for level in self.coded_levels(feature)]

    @property
    def slopes(self) -> list[str]:
        """Names of the coefficients other than the intercept."""
        return [term for feature in self.features for term in self.terms_of(feature)]

    @property
    def terms(self) -> list[str]:
        """Names of all coefficients, in the order of β."""
        return [INTERCEPT] * self.intercept + self.slopes

    @property
    def p(self) -> int:
        return len(self.terms)

    def span(self, feature: str) -> slice:
        """Where a feature's terms sit in β."""
        before = self.features[: self.features.index(feature)]
        start = self.intercept + sum(len(self.terms_of(name)) for name in before)
        return slice(start, start + len(self.terms_of(feature)))
