# Sourced with the extras to install, such as "plots". Makes .venv if needed, and activates it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

[ -x .venv/bin/pip ] || "${PYTHON:-python3}" -m venv .venv
source .venv/bin/activate
# Modules are compiled as they are first imported, which is quicker than having pip compile all.
unset PYTHONDONTWRITEBYTECODE

stamp=".venv/installed-$1-$(cat setup.cfg requirements-dev.txt | cksum | cut -d ' ' -f 1)"
if [ ! -e "$stamp" ]; then
    echo "Installing into .venv" >&2
    # PyTorch goes first, so that nothing else pulls in another build of it.
    pip install --quiet --no-compile "$(grep '^torch==' requirements-dev.txt)" >&2
    pip install --quiet --no-compile --constraint requirements-dev.txt --editable ".[$1]" >&2
    touch "$stamp"
fi
