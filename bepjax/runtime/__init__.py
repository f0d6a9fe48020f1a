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
    compiler_options,
    in_numpy_or_compiled,
    make_room_for_code,
    quick_when,
    rarely_run,
    recomputed,
    with_separate_tangent,
)
from .errors import InputError, MapError, MemoryLimitError
from .machine import XLA_THREADS, Threads, available_memory, fits, on_a_cpu, require_memory, usable_cores
from .module import Module, cached
from .threads import one_blas_thread
from .tracing import (
    array_module,
    batch_size,
    constant,
    either,
    for_each_matrix,
    fori_loop,
    in_batches,
    is_traced,
    known,
    namespace,
    on_host,
    row,
    scan,
    times,
    while_loop,
    with_real_products,
    with_row,
    without_compiling,
)
from .types import AnyArray, ArrayT, Flag, PyTree, Scalar, T
