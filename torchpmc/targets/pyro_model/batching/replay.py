from .tape import Tape


class Replay:
    def __init__(self, tape: Tape) -> None:
        self.tape = tape

    def __call__(self, x):
        return self.tape(x.clone())
