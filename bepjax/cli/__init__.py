"""The `bepjax` command. Exit status: 0 done, 1 not converged, 2 bad input, 128 + N after the signal N."""

import os
import sys
import warnings
from collections.abc import Sequence

from ..runtime import InputError
from ..storage.signals import Terminated, unwinding_on_signals
from ..warning import SolutionWarning
from .arguments import parse


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # Greek letters on a terminal that has none
    options = parse(sys.argv[1:] if arguments is None else arguments)
    try:
        with warnings.catch_warnings(), unwinding_on_signals():
            warnings.showwarning = lambda message, *_, **__: print(f"bepjax: warning: {message}", file=sys.stderr)
            warnings.simplefilter("ignore", SolutionWarning)  # the report itself lists them
            return options.run(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, OSError, MemoryError) as error:
        reason = error.strerror if isinstance(error, OSError) and error.filename is None else None
        print(f"bepjax: error: {reason or str(error) or 'out of memory'}", file=sys.stderr)
        return 2
    except (KeyboardInterrupt, Terminated) as signal:
        resumable = "checkpoint" in options and (options.out or options.checkpoint)
        print("bepjax: interrupted" + ("; the same command resumes" if resumable else ""), file=sys.stderr)
        return getattr(signal, "code", 130)
