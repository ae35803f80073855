"""The matrix product of the kernels.

BLAS first copies both factors into a layout of its own. With the few rows of a tile, that takes a third of the time or
more. So small products are computed in place, one *patch* of the result at a time, whose sums stay in registers.
"""

from __future__ import annotations

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from msgamp._support.types import Array
from msgamp.kernels.blas import multiply_by_blas
from msgamp.kernels.jit import called, inlined

# The registers of AVX2 hold 16 such vectors: up to 12 for a patch, and the others for its operands.
_VECTOR_BYTES = 32


def _patches_beat_blas() -> bool:
    """Return whether the processor has AVX2 at most. With AVX-512, OpenBLAS itself does not copy small factors."""
    features = binding.get_host_cpu_features()
    return features.get("avx2", False) and features.get("fma", False) and not features.get("avx512f", False)


# The largest left factor for which patches are used. For one device's two rows they are used on any processor.
_MOST_ROWS = 128 if _patches_beat_blas() else 2
_MOST_ENTRIES = 8192
# Two rows use each entry of the right factor only once. If that is larger than this, it comes from a slow cache, and
# is read a few rows at a time, because the processor can fetch only so many ahead.
_CACHED_BYTES = 1 << 17
_PREFETCHED_ROWS = 8


class _Patch:
    """The LLVM code for out[i, j] = Σ_k left[i, k] right[k, j] in one patch. Numba does not vectorise such a loop.

    `shape` is its number of rows, and of vectors in each.
    `place` has the patch's first row and first column, and the ends of both. A patch that reaches beyond these ends
    repeats its last row or vector. `strides` are those of `left` along i and k, and that of `right` and `out`.
    """

    def __init__(self, builder: Any, number: Any, lanes: int, shape: tuple[int, int], place: Any, strides: Any) -> None:
        self._builder = builder
        self._vector = ir.VectorType(number, lanes)
        self._row_stride, self._term_stride, self._width = cgutils.unpack_tuple(builder, strides)
        first_row, end_row, first_column, end_column = cgutils.unpack_tuple(builder, place)
        self._rows = self._starts(first_row, end_row, count=shape[0], size=1)
        self._columns = self._starts(first_column, end_column, count=shape[1], size=lanes)
        self._sums = {
            (i, j): cgutils.alloca_once_value(builder, self._vector(None))
            for i in range(len(self._rows))
            for j in range(len(self._columns))
        }

    def _starts(self, first: Any, end: Any, *, count: int, size: int) -> list[Any]:
        """Return min(first + k · size, end − size) for k = 0 … count − 1."""
        builder = self._builder
        last = builder.sub(end, end.type(size))
        starts = [builder.add(first, first.type(k * size)) for k in range(count)]
        return [builder.select(builder.icmp_signed("<", start, last), start, last) for start in starts]

    def _vector_at(self, matrix: Any, row: Any, column: Any) -> Any:
        builder = self._builder
        index = builder.add(builder.mul(row, self._width), column)
        return builder.bitcast(builder.gep(matrix, [index]), self._vector.as_pointer())

    def _in_all_lanes(self, left: Any, row: Any, term: Any) -> Any:
        builder = self._builder
        index = builder.add(builder.mul(row, self._row_stride), builder.mul(term, self._term_stride))
        entry = builder.load(builder.gep(left, [index]))
        in_first_lane = builder.insert_element(self._vector(None), entry, cgutils.int32_t(0))
        all_from_first = ir.VectorType(cgutils.int32_t, self._vector.count)(None)
        return builder.shuffle_vector(in_first_lane, in_first_lane, all_from_first)

    def _add(self, i: int, j: int, value: Any) -> None:
        total = self._builder.fadd(self._builder.load(self._sums[i, j]), value, flags=["contract"])
        self._builder.store(total, self._sums[i, j])

    def add_term(self, left: Any, right: Any, term: Any) -> None:
        """Add left[i, k] right[k, j] to the sums, for k = `term`."""
        builder = self._builder
        factors = [builder.load(self._vector_at(right, term, column), align=4) for column in self._columns]
        for i, row in enumerate(self._rows):
            weight = self._in_all_lanes(left, row, term)
            for j, factor in enumerate(factors):
                self._add(i, j, builder.fmul(weight, factor, flags=["contract"]))

    def store(self, out: Any, add: Any) -> None:
        """Write the sums to `out`, or add them to it. All is read first, so a repeated entry is added only once."""
        builder = self._builder
        places = {(i, j): self._vector_at(out, self._rows[i], self._columns[j]) for i, j in self._sums}
        with builder.if_then(add):
            for (i, j), place in places.items():
                self._add(i, j, builder.load(place, align=4))
        for index, place in places.items():
            builder.store(builder.load(self._sums[index]), place, align=4)


def _patch_of_shape(rows: int, vectors: int) -> Any:
    """Return the function that computes a `_Patch` of this shape in a kernel. Its `matrices` are left, right, out."""

    def compute(typing_context: Any, matrices: Any, place: Any, strides: Any, terms: Any, add: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            arrays = zip(matrices, cgutils.unpack_tuple(builder, values[0]), strict=True)
            left, right, out = (context.make_array(kind)(context, builder, value).data for kind, value in arrays)
            number = matrices[0].dtype
            lanes = _VECTOR_BYTES * 8 // number.bitwidth
            patch = _Patch(builder, context.get_value_type(number), lanes, (rows, vectors), values[1], values[2])
            first_term, end_term = cgutils.unpack_tuple(builder, values[3])
            with cgutils.for_range(builder, end_term, start=first_term) as loop:
                patch.add_term(left, right, loop.index)
            patch.store(out, values[4])

        return types.void(matrices, place, strides, terms, types.boolean), generate

    return intrinsic(compute)


_usual_patch = _patch_of_shape(4, 3)
_narrow_patch = _patch_of_shape(4, 2)
_flat_patch = _patch_of_shape(2, 6)


@inlined
def _multiply_in_patches(matrices: Any, rows: int, strides: Any, terms: tuple[int, int], add: bool) -> None:
    """Compute all patches of the result, for a range of `terms`."""
    out = matrices[2]
    columns = out.shape[-1]
    lanes = _VECTOR_BYTES // out.itemsize
    first = 0
    while first < columns:
        end = min(first + (6 if rows <= 2 else 3) * lanes, columns)
        if 0 < columns - end < lanes:  # the last patch needs a whole vector
            end -= lanes
        for row in range(0, rows, 4):
            place = (row, rows, first, end)
            if rows <= 2:
                _flat_patch(matrices, place, strides, terms, add)
            elif end - first <= 2 * lanes:
                _narrow_patch(matrices, place, strides, terms, add)
            else:
                _usual_patch(matrices, place, strides, terms, add)
        first = end


@called
def multiply(left: Array, right: Array, out: Array, transpose: bool, add: bool) -> None:
    """Set out = left @ right, or leftᵀ @ right with `transpose`; with `add`, out += that.

    All are C-contiguous and of one real type, and leading axes count as one: (B, 2, C) is a (2B, C) matrix.
    """
    width = left.shape[-1]
    height = left.size // width
    columns = out.shape[-1]
    lanes = _VECTOR_BYTES // out.itemsize
    if height > _MOST_ROWS or left.size > _MOST_ENTRIES or columns <= lanes:
        multiply_by_blas(left, right, out, transpose, add)
        return

    rows, terms = (width, height) if transpose else (height, width)
    strides = (1, width, columns) if transpose else (width, 1, columns)
    matrices = (left, right, out)
    is_streamed = rows <= 2 and terms * columns * out.itemsize > _CACHED_BYTES
    terms_at_once = _PREFETCHED_ROWS if is_streamed else max(terms, 1)
    for first in range(0, max(terms, 1), terms_at_once):
        end = min(first + terms_at_once, terms)
        _multiply_in_patches(matrices, rows, strides, (first, end), add or first > 0)
