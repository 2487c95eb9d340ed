"""Package contents and requirements. The metadata and tool settings are in pyproject.toml."""

from setuptools import find_namespace_packages, setup

CONTROL = ["control>=0.10.1"]
DASK = ["dask[distributed]>=2025.1"]  # earlier ones run an argument such as (abs, -1) as a task

setup(
    packages=find_namespace_packages(include=["overtpoly", "overtpoly.*"], exclude=["*.__pycache__"]),
    package_data={"overtpoly": ["py.typed", "*.pyi"], "overtpoly.systems.controllers": ["*.onnx"]},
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
        "test": ["pytest>=8", "pytest-xdist", "hypothesis", "mpmath", "onnxruntime", *CONTROL, *DASK],
        "dev": ["ruff", "mypy", "sphinx>=8", "sphinx-gallery"],
    },
)
