"""Finds the packages. pyproject.toml cannot: flows/ and tasks/ install inside orderlib."""

from setuptools import find_packages, setup

FOLDERS = {"orderlib": "orderlib", "orderlib.flows": "flows", "orderlib.tasks": "tasks"}

inner = [f"{package}.{name}" for package, folder in FOLDERS.items() for name in find_packages(folder)]
setup(packages=[*FOLDERS, *inner], package_dir=FOLDERS)
