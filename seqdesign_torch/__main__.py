"""`python -m seqdesign_torch`, the same as `seqdesign`."""

from .cli.main import app

if __name__ == "__main__":
    app(prog_name="seqdesign")
