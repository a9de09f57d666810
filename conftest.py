"""Settings for the tests and the doctests."""

import collections
import functools
import gc
import os

# Idle BLAS threads spin, which slows the workers of a parallel run severalfold.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The first worker would take most of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Lowering would record a traceback for each operation.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import jax
import pytest

# The suite compiles a thousand tiny programs and runs each once, so it trades their speed for the
# compiler's. XLA aborts on a flag that it does not know, hence the version check. Set XLA_FLAGS,
# even to nothing, to test with the compiler's defaults, as `.ci/run` does for the contract tests.
if jax.__version_info__ < (0, 13):
    flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    if jax.__version_info__ < (0, 11):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)

# Tracing makes millions of objects, and the collector would keep walking over them.
gc.set_threshold(100_000, 50, 100)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each case is a compile, so most of a table counts as slow. `.ci/run` runs all of it."""
    tables = collections.defaultdict(list)
    for item in items:
        tables[item.nodeid.partition("[")[0]].append(item)
        if "nnx" in getattr(item, "fixturenames", ()):  # slow cases run on a JAX that NNX supports
            item.add_marker("slow")
    for cases in tables.values():
        # Two cases in eight stay, with both values of a last parameter that has two.
        for case in (case for place, case in enumerate(cases) if place % 8 not in (0, 3)):
            case.add_marker("slow")


@functools.cache
def _compiles_float16():
    """Without the F16C instructions XLA calls a conversion routine that it does not ship."""
    try:
        jax.jit(lambda v: v.astype("float16") * 3)(1.0).block_until_ready()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@pytest.fixture(params=["bfloat16", "float16"])
def half(request):
    if request.param == "float16" and not _compiles_float16():
        pytest.skip("XLA cannot compile float16 for this CPU")
    return request.param


@pytest.fixture
def nnx():
    """NNX imports private parts of JAX, so a new JAX can break it until flax follows."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


@pytest.fixture
def cpu():
    if jax.default_backend() != "cpu":
        pytest.skip("it reads what the compiler makes for a CPU")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
