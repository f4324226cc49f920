#!/usr/bin/env bash
# Runs the kernels on 64-bit ARM under qemu, from Debian's packages. Installs nothing outside $1.
set -euo pipefail
root=$(realpath -m "$1")
python=$2
cd "$(dirname "$0")/.."

unpack() {  # an architecture, and its packages with all that they need
    local state=$root/apt-$1 architecture=$1
    shift
    mkdir -p "$state"/{lists,archives}/partial
    local apt=(apt-get -qq -o "APT::Architecture=$architecture" -o "APT::Architectures=$architecture"
        -o "Dir::State=$state" -o "Dir::Cache=$state" -o Dir::State::status=/dev/null
        -o Debug::NoLocking=1 -o "APT::Sandbox::User=$(id -un)" -o Dir::Etc::parts=/dev/null)
    "${apt[@]}" update
    "${apt[@]}" install -y --download-only --no-install-recommends "$@"
    for package in "$state"/archives/*.deb; do dpkg -x "$package" "$root/$architecture"; done
}

host=$(dpkg --print-architecture)
if [ ! -e "$root/.ready" ]; then
    unpack "$host" qemu-user-static
    unpack arm64 python3.11 libstdc++6 libgomp1
    # pip would judge torch's CUDA requirements by this machine, so torch comes without any.
    install=("$python" -m pip install -q --target "$root/packages" --only-binary=:all: --python-version 3.11
        --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 -c tests/oldest.txt)
    "${install[@]}" --no-deps torch torchvision
    mapfile -t others < <("$python" -c "import tomllib
print(*(d for d in tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'] if 'torch' not in d), sep='\n')")
    "${install[@]}" "${others[@]}" fsspec jinja2 networkx sympy hypothesis pytest
    touch "$root/.ready"
fi

arm=(env "PYTHONPATH=$root/packages" "SNNTORCHLITE_CACHE=$root/cache"
    "$root/$host/usr/bin/qemu-aarch64-static" -cpu neoverse-n1 -L "$root/arm64" "$root/arm64/usr/bin/python3.11")
"${arm[@]}" -m snntorchlite doctor
"${arm[@]}" -m pytest -q tests/test_contract.py -k test_kernels_match_the_reference_loop
