"""What the rest needs of JAX and of the machine: tracing, compiling, threads, memory and errors."""

from .arguments import (
    finite_vector,
    if_readable,
    only_plain,
    parameter,
    readable,
    real_values,
    require_choice,
    require_finite,
    require_integer,
    require_plain,
    require_positive,
    require_x64,
)
from .compiling import (
    Options,
    compiler_options,
    filter_jitted,
    in_numpy_or_compiled,
    jitted,
    make_room_for_code,
    often_run,
    quick_when,
    rarely_run,
    recomputed,
    with_separate_tangent,
)
from .device import as_real, device, for_each_matrix, hermitian_eigenvalues, in_batches, in_chunks, row_by_row
from .errors import InputError, MapError, MemoryLimitError
from .machine import XLA_THREADS, Threads, available_memory, fits, require_memory, return_freed_memory, usable_cores
from .module import Module, cached
from .threads import one_blas_thread
from .tracing import (
    array_module,
    constant,
    either,
    fori_loop,
    is_traced,
    known,
    namespace,
    on_host,
    row,
    scan,
    times,
    vector_module,
    while_loop,
    with_real_products,
    with_row,
    without_compiling,
)
from .types import AnyArray, ArrayT, Flag, PyTree, Scalar, T
