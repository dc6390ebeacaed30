"""Usage: python -m readers READER FILE RESULT [ARGUMENT]. The last line of stderr is the error."""

import importlib
import pickle
import sys
from pathlib import Path

if __name__ == "__main__":
    reader, path, result, *arguments = sys.argv[1:]
    try:
        contents = importlib.import_module(f".{reader}", __package__).read(Path(path), *arguments)
        Path(result).write_bytes(pickle.dumps(vars(contents)))
    except Exception as error:  # The libraries raise nothing more specific.
        sys.exit(" ".join(str(error).split()) or "it is not laid out as that format is")
