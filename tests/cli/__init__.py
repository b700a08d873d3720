import subprocess

from tests.rig.daemon import BUSSERVER

PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


def run(*arguments, input=b""):
    return subprocess.run([*BUSSERVER, *map(str, arguments)], input=input, capture_output=True, timeout=120)


def output(*arguments, **options):
    result = run(*arguments, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def failure(*arguments, **options):
    """The one line with which the command fails."""
    result = run(*arguments, **options)
    assert (result.returncode, result.stderr.count(b"\n")) == (1, 1), result.stderr
    return result.stderr.decode()


def spawn(*arguments, program=BUSSERVER, **options):
    return subprocess.Popen([*program, *map(str, arguments)], **PIPES | options)
