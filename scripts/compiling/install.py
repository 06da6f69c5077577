"""Installs the compilers that match the installed JAX, without the gigabytes of libraries that a device would need."""

import subprocess
import sys
from importlib import metadata


def is_installed(name: str) -> bool:
    return any(True for _ in metadata.distributions(name=name))


def pip_install(*arguments: str) -> None:
    subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", *arguments], check=True, stdout=sys.stderr)


def main() -> None:
    version = metadata.version("jaxlib")
    if is_installed("libtpu") and metadata.version("jax-cuda13-plugin") == version:
        return
    print("Installing the GPU and TPU compilers", file=sys.stderr)
    libtpu = next(line for line in metadata.requires("jax") or () if line.startswith("libtpu")).partition(";")[0]
    pip_install("nvidia-cuda-nvcc", "nvidia-nvvm")
    pip_install("--no-deps", f"jax-cuda13-pjrt=={version}", f"jax-cuda13-plugin=={version}", libtpu)


if __name__ == "__main__":
    main()
