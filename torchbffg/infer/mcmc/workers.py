"""Run numbered pieces of work side by side: in forked processes, or in fresh interpreters where forking is unsafe."""

import collections
import contextlib
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from multiprocessing.connection import wait
from pathlib import Path
from typing import IO, Any, Protocol

import torch

Report = Callable[[int, int], None]  # a piece, and how many of its steps are done


class Work(Protocol):
    def run(self, number: int, report: Report) -> Any: ...

    def fingerprint(self) -> object:
        """Equal in two processes only if the work is the same in both."""


def can_fork() -> bool:
    """A child can use neither a GPU that its parent has used, nor autograd once that has a thread for a device."""
    if sys.platform != "linux" or torch.cuda.is_initialized():
        return False
    names = []
    for thread in Path("/proc/self/task").glob("*/comm"):
        with contextlib.suppress(OSError):  # it has just ended
            names.append(thread.read_text())
    return bool(names) and not any(name.startswith("pt_autograd") for name in names)


def _outcome(work: Work, number: int, report: Report) -> Any:
    """The result, or an exception that can be sent to another process."""
    try:
        return work.run(number, report)
    except Exception as error:
        try:
            return pickle.loads(pickle.dumps(error))
        except Exception:
            return RuntimeError(f"{type(error).__name__}: {error}")


def _died(number: int) -> RuntimeError:
    return RuntimeError(f"The process of chain {number} died, perhaps for lack of memory.")


def _in_child(work: Work, number: int, done: Any, pipe: Any, parent: int) -> None:
    def report(number: int, steps: int) -> None:
        if os.getppid() != parent:
            os._exit(1)
        done[number] = steps

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    pipe.send(_outcome(work, number, report))


def forked(work: Work, numbers: Sequence[int], workers: int, report: Report) -> dict[int, Any]:
    context = multiprocessing.get_context("fork")
    done, waiting, results = context.RawArray("q", max(numbers) + 1), list(numbers), {}
    running: dict[Any, Any] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                receiver, sender = context.Pipe(duplex=False)
                arguments = work, waiting[0], done, sender, os.getpid()
                child = context.Process(target=_in_child, args=arguments, daemon=True)
                child.start()
                sender.close()
                running[receiver] = waiting.pop(0), child
            ready: list[Any] = wait(list(running), timeout=0.3)
            for receiver in ready:
                number, child = running.pop(receiver)
                try:
                    results[number] = receiver.recv()
                except EOFError:
                    raise _died(number) from None
                child.join()
                if isinstance(results[number], Exception):
                    raise results[number]
            for number in numbers:
                report(number, done[number])
    finally:
        for _, child in running.values():
            child.kill()
            child.join()
    return results


def _send(stream: IO[bytes], item: object) -> None:
    pickle.dump(item, stream)
    stream.flush()


def serve(orders: IO[bytes], replies: IO[bytes]) -> None:
    """The life of a fresh interpreter. It ends when its parent's pipes close."""
    import pyro

    dtype, parameters, work = pickle.loads(pickle.load(orders))
    torch.set_default_dtype(dtype)
    torch.set_num_threads(1)
    pyro.get_param_store().set_state(parameters)
    _send(replies, work.fingerprint())
    while True:
        _send(replies, _outcome(work, pickle.load(orders), lambda _, steps: _send(replies, steps)))


# The user's script is not run again, so it needs no guard for __main__. What the work prints goes to stderr.
_START = """
import os, pickle, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
replies = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
try:
    sys.path[:] = pickle.load(sys.stdin.buffer)
    from torchbffg.infer.mcmc.workers import serve
    serve(sys.stdin.buffer, replies)
finally:
    os._exit(0)
"""


def _packed(work: Work) -> bytes | None:
    import cloudpickle
    import pyro

    try:
        packed: bytes = cloudpickle.dumps((torch.get_default_dtype(), pyro.get_param_store().get_state(), work))
    except Exception:  # whatever an object's own __reduce__ raises
        return None
    return packed


def spawned(work: Work, numbers: Sequence[int], workers: int, report: Report) -> dict[int, Any]:
    """Share the work with new processes, which this one does not wait for. One that cannot do it is left unused."""
    waiting, results = collections.deque(numbers), dict[int, Any]()
    packed = _packed(work) if workers > 1 and not getattr(sys, "frozen", False) else None
    expected, busy, turn = packed and work.fingerprint(), list[threading.Thread](), threading.Lock()

    def take() -> int | None:
        with turn:
            if not waiting or any(isinstance(result, Exception) for result in list(results.values())):
                return None
            busy.append(threading.current_thread())
            return waiting.popleft()

    def attend(helper: "subprocess.Popen[bytes]") -> None:
        assert helper.stdin and helper.stdout
        with contextlib.suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
            _send(helper.stdin, sys.path)
            _send(helper.stdin, packed)
            same = pickle.load(helper.stdout) == expected
            while same and (number := take()) is not None:
                try:
                    _send(helper.stdin, number)
                    while isinstance(reply := pickle.load(helper.stdout), int):
                        report(number, reply)
                    results[number] = reply
                finally:
                    results.setdefault(number, _died(number))

    helpers = []
    try:
        for _ in range(workers - 1 if packed else 0):
            helpers.append(subprocess.Popen([sys.executable, "-c", _START], stdin=-1, stdout=-1))
            threading.Thread(target=attend, args=helpers[-1:], daemon=True).start()
        while (number := take()) is not None:
            results[number] = work.run(number, report)
        for thread in set(busy) - {threading.current_thread()}:
            thread.join()
    finally:
        for helper in helpers:
            helper.kill()
            with contextlib.suppress(OSError):
                helper.__exit__(None, None, None)
    for result in results.values():
        if isinstance(result, Exception):
            raise result
    return results
