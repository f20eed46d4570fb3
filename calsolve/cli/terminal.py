"""What every command shares: output and exit codes."""

import gc
import json
import math
import os
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

import click

from calsolve.on_import import configure_jax

CHECK_FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


class Commands(click.Group):
    """A group whose commands end a user's mistake with one message and no traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            click.echo("\nInterrupted.", err=True)
            sys.stdout.flush()
            os._exit(INTERRUPTED)  # a normal exit would wait for JAX to finish computing
        except BrokenPipeError:
            raise  # Click ends these quietly
        except OSError as error:
            message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        except MemoryError as error:
            message = f"Out of memory. {error}"
        except (ImportError, TypeError, ValueError) as error:
            message = str(error)
        click.echo(f"Error: {message}", err=True)
        if "--json" in ctx.meta.get("arguments", ()):
            click.echo(json.dumps({"error": message}))
        ctx.exit(BAD_INPUT)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["arguments"] = tuple(args)
        return super().parse_args(ctx, args)


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "calsolve")


def keep_compiled_code() -> None:
    """Let JAX keep compiled code between runs. For a small solve, compiling is most of the time."""
    try:
        (folder := cache_folder() / "compiled").mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return  # there is no home folder to write to
    options = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    if "jax" not in sys.modules and os.access(folder, os.W_OK):
        configure_jax(**{key: x for key, x in options.items() if key.upper() not in os.environ})


def compile_quickly() -> None:
    """Prepare for a job that traces and compiles hundreds of programs, and runs each briefly.

    XLA reads its flags once, so this has no effect on them once JAX is imported.
    """
    gc.set_threshold(100_000)  # tracing makes millions of objects, and few of them are garbage
    if "jax" in sys.modules:
        return
    flags = ["--xla_backend_optimization_level=0"]
    if version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it does not know
        flags += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))


def finish(text: str, record: dict[str, Any], as_json: bool, ok: bool = True) -> None:
    """Print the result, and exit. With ``--json``, the text goes to standard error."""
    stream = sys.stderr if as_json else sys.stdout
    encoding = stream.encoding or "utf-8"
    click.echo(text.encode(encoding, "replace").decode(encoding), err=as_json)
    if as_json:
        click.echo(json.dumps(_plain(record), allow_nan=False))
    sys.exit(0 if ok else CHECK_FAILED)


def _plain(value: Any) -> Any:
    """``value`` in JSON's types. JSON has no infinity, so that becomes null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, complex):
        value = {"real": value.real, "imag": value.imag}
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
