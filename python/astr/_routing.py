"""The metadata of a search, such as groups, by scikit-learn's rules for routing them."""

from typing import Any, Self

from sklearn import get_config
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)

from ._base import Estimator


def refuse_unrouted(params: dict[str, Any], method: str) -> None:
    if params:
        raise ValueError(
            f"passing {', '.join(params)} to {method} is only supported if "
            "enable_metadata_routing=True, or for groups if cv splits by them, as GroupKFold does"
        )


class RoutingMixin(Estimator):
    cv: Any
    # During a fit, what its splitter is given.
    _routed: dict[str, Any]

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, **params: Any
    ) -> Self:
        """Choose the penalty by cross-validation, and fit all rows with it.

        `groups=` goes to a `cv` that splits by groups, such as `GroupKFold`. Other `params` need
        scikit-learn's metadata routing. `offset` is added to the score of each row.
        """
        self._routed = self._route(params)
        try:
            super().fit(X, y, sample_weight, offset=offset)
        finally:
            del self._routed
        return self

    def _route(self, params: dict[str, Any]) -> dict[str, Any]:
        if get_config()["enable_metadata_routing"]:
            return (
                dict(process_routing(self, "fit", **params)["splitter"]["split"]) if params else {}
            )
        params = {key: value for key, value in params.items() if value is not None}
        taken = get_routing_for_object(check_cv(self.cv)).consumes("split", params)
        refuse_unrouted({key: params[key] for key in params.keys() - taken}, "fit")
        return params

    def get_metadata_routing(self) -> Any:
        """Return which metadata go where, for scikit-learn's pipelines and searches."""
        to_split = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=check_cv(self.cv), method_mapping=to_split)
