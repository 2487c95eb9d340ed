"""Package contents and requirements. The metadata and tool settings are in pyproject.toml."""

import runpy
import sys

from setuptools import Extension, find_namespace_packages, setup

CONTROL = ["control>=0.10.1"]
DASK = ["dask[distributed]>=2025.1"]  # earlier ones run an argument such as (abs, -1) as a task

_digest = runpy.run_path("overtpoly/_kernel/digest.py")
_sources = [f"overtpoly/_kernel/src/{path.name}" for path in _digest["sources"]()]
KERNEL = Extension(
    "overtpoly._kernel._native",
    sources=[name for name in _sources if name.endswith(".c")],
    depends=_sources,
    define_macros=[("DIGEST", _digest["digest"]())],
    # These come after any CFLAGS. The bounds count on each operation being rounded as it is written.
    extra_compile_args=["-O2", "-g0", "-fno-fast-math", "-ffp-contract=off", "-fno-math-errno", "-pthread"],
    extra_link_args=["-pthread"],
    libraries=["m"],
    py_limited_api=True,
    optional=True,  # with no compiler the package installs without it, and NumPy does the work
)

setup(
    ext_modules=[]
    if sys.platform == "win32"
    else [KERNEL],  # it needs GCC's or Clang's vectors, and pthreads
    license="MIT",  # in pyproject.toml it would stop an in-place build with the setuptools of Python 3.11
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
    packages=find_namespace_packages(include=["overtpoly", "overtpoly.*"], exclude=["*.__pycache__"]),
    package_data={
        "overtpoly": ["py.typed", "*.pyi"],
        "overtpoly._kernel.src": ["*.[ch]"],  # the loader checks the binary against them
        "overtpoly.systems.controllers": ["*.onnx"],
    },
    install_requires=[
        "numpy>=2.0",
        "scipy>=1.15",
        "sympy>=1.13",
        "pyscipopt>=6.0",
        "onnx>=1.19",  # earlier ones decode bfloat16 weights as integers
        "shapely>=2.0.6",
        "matplotlib>=3.9",
        "contourpy>=1.2.1",  # Matplotlib's own, used directly
        "tqdm>=4.66",
    ],
    extras_require={
        "control": CONTROL,
        "dask": DASK,
        "rl": ["torch>=2.9", "onnxscript>=0.5", "stable-baselines3>=2.4", "gymnasium>=1.0"],
        "test": ["pytest>=8", "pytest-xdist", "hypothesis", "mpmath", "onnxruntime", *CONTROL, *DASK],
        "dev": ["build", "setuptools>=77", "ruff", "mypy", "sphinx>=8", "sphinx-gallery"],
    },
)
