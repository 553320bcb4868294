"""Attributes as netCDF can hold them, and back."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

_EXACT = "bsem_attributes"  # JSON of those that netCDF would change.


def encode_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Other readers get the nearest thing that netCDF has, and `decode_attributes` the value."""
    stored: dict[str, Any] = {}
    exact: dict[str, Any] = {}
    for key, value in attributes.items():
        if isinstance(value, bool | np.bool_):
            stored[key], exact[key] = int(value), bool(value)
        elif (
            isinstance(value, str | float | np.number)
            or (isinstance(value, int) and abs(value) < 2**63)
            or (
                isinstance(value, np.ndarray)
                and value.dtype.kind in "iuf"
                and value.shape > (1,)
                and value.ndim == 1
            )
        ):
            stored[key] = value
        else:
            exact[key] = value
            is_words = isinstance(value, list | tuple) and {type(item) for item in value} == {str}
            stored[key] = list(value) if is_words else _json(value)
    return stored | ({_EXACT: _json(exact)} if exact else {})


def _json(value: Any) -> str:
    return json.dumps(value, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x))


def decode_attributes(stored: Mapping[Any, Any]) -> dict[Any, Any]:
    attributes = {k: v.item() if isinstance(v, np.generic) else v for k, v in stored.items()}
    if str(attributes.get("sample_dims")).startswith('["'):  # Format 1 left lists as JSON.
        attributes["sample_dims"] = json.loads(attributes["sample_dims"])
    exact = json.loads(attributes.pop(_EXACT, "{}"))
    return attributes | exact
