"""Hand many arrays to compiled code as one pointer.

Numba passes a tuple of arrays as seven words for each, through every call. With twenty arrays
that takes longer to compile than the kernel itself.
"""

import functools
from dataclasses import fields
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.np.arrayobj import populate_array

_WORD = ir.IntType(64)
_ENTRY = 3  # words for each array: its address and up to two lengths


class Bundle:
    """The base of a frozen dataclass of C-ordered arrays, which a kernel reads by attribute."""

    def __post_init__(self: Any) -> None:
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        table = np.zeros((len(arrays), _ENTRY), dtype=np.int64)
        for entry, (name, array) in zip(table, arrays.items(), strict=True):
            if not array.flags.c_contiguous:
                raise TypeError(f"{name} is not in C order")
            entry[: 1 + array.ndim] = array.ctypes.data, *array.shape
        layout = tuple((name, array.dtype, array.ndim) for name, array in arrays.items())
        vars(self).update(table_of_arrays=table, address=table.ctypes.data)
        vars(self)["_numba_type_"] = _type_for(layout)


class BundleType(types.Type):
    """Numba's type for a bundle: the names and types of its arrays."""

    def __init__(self, members: dict[str, Any]) -> None:
        self.members = members
        super().__init__(f"Bundle({members})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        """Keep the symbols of functions that take a bundle short."""
        return "Bundle", ()


@functools.cache
def _type_for(layout: tuple[tuple[str, np.dtype, int], ...]) -> BundleType:
    return BundleType(
        {name: types.Array(numba.from_dtype(dtype), axes, "C") for name, dtype, axes in layout}
    )


@extending.register_model(BundleType)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: BundleType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@infer_getattr
class _Attributes(AttributeTemplate):
    key = BundleType

    def generic_resolve(self, kind: BundleType, name: str) -> Any:  # type: ignore[override]
        return kind.members.get(name)


@extending.unbox(BundleType)
def _unbox(kind: BundleType, bundle: Any, native: Any) -> Any:
    address = native.pyapi.object_getattr_string(bundle, "address")
    pointer = native.builder.bitcast(native.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    native.pyapi.decref(address)
    return extending.NativeValue(pointer)


@extending.lower_getattr_generic(BundleType)
def _get_array(context: Any, builder: Any, kind: BundleType, table: Any, name: str) -> Any:
    member, first = kind.members[name], _ENTRY * list(kind.members).index(name)
    words = [builder.load(builder.gep(table, [_WORD(first + k)])) for k in range(1 + member.ndim)]
    for word in words:
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
    array = context.make_array(member)(context, builder)
    size = _WORD(context.get_abi_sizeof(context.get_data_type(member.dtype)))
    strides = [size] if member.ndim == 1 else [builder.mul(words[2], size), size]
    data = builder.inttoptr(words[0], array.data.type)
    populate_array(array, data, words[1:], strides, size, meminfo=None)
    return array._getvalue()
