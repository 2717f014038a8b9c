"""Options for the programs that the package compiles for itself, where a user waits."""

from typing import Any

import jaxlib.version

# The series of releases whose code generator has been measured. Others take plainer, slower ways.
IS_JAXLIB_0_10 = jaxlib.version.__version__.startswith("0.10.")
WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512} if IS_JAXLIB_0_10 else {}


def quick_to_compile(optimise: bool = True, platform: str = "cpu") -> dict[str, Any]:
    """`compiler_options` that shorten the compiling. Without `optimise`, the code runs slower.

    They are all the CPU's, so another platform gets none.
    """
    options: dict[str, Any] = {}
    if IS_JAXLIB_0_10 and platform == "cpu":  # later versions have no such option
        options["xla_cpu_use_fusion_emitters"] = False  # the older generator's code is as fast
    if not optimise and platform == "cpu":
        options |= {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
    return options
