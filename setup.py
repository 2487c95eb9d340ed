"""Package contents and requirements. The metadata and tool settings are in pyproject.toml."""

from setuptools import find_packages, setup

CONTROL = ["control>=0.10.1"]
DASK = ["dask[distributed]>=2024.8"]

setup(
    packages=find_packages(include=["overtpoly", "overtpoly.*"]),
    package_data={"overtpoly": ["py.typed"], "overtpoly.systems": ["controllers/*.onnx"]},
    install_requires=[
        "numpy>=2.0",
        "scipy>=1.13",
        "sympy>=1.13",
        "pyscipopt>=6.0",
        "onnx>=1.17",
        "shapely>=2.0.6",
        "matplotlib>=3.9",
        "tqdm>=4.66",
    ],
    extras_require={
        "control": CONTROL,
        "dask": DASK,
        "test": ["pytest>=8", "pytest-xdist", "hypothesis", "mpmath", "onnxruntime", *CONTROL, *DASK],
        "dev": ["ruff", "mypy", "sphinx>=8", "sphinx-gallery"],
    },
)
