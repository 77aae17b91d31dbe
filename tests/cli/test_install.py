"""What users install must run away from the checkout. Its dependencies are those of this environment."""

import os
import subprocess
import sys

import pytest


def pip(*arguments):
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check"]
    subprocess.run([sys.executable, "-m", "pip", *arguments, *options], check=True, timeout=300)


def wheel(checkout, folder):
    pip("wheel", checkout, "--wheel-dir", folder)
    return next(folder.glob("sketchd-*.whl"))


def git_url(checkout, folder):
    if not (checkout / ".git").exists():
        pytest.skip("this tree is no git checkout")
    return f"git+{checkout.as_uri()}"


@pytest.mark.server
@pytest.mark.parametrize("source", [wheel, git_url])
def test_an_installed_copy_runs_the_demo(source, tmp_path, pytestconfig):
    pip("install", source(pytestconfig.rootpath, tmp_path), "--target", tmp_path / "site")
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}, "text": True, "timeout": 600}
    imported = subprocess.check_output([sys.executable, "-c", "import sketchd; print(sketchd.__file__)"], **away)
    assert imported.startswith(str(tmp_path))

    demo = [tmp_path / "site" / "bin" / "sketchd", "demo", "--listen", "127.0.0.1:0", "--duration", "2s"]
    printed = subprocess.check_output(demo, **away)
    assert "http://127.0.0.1:" in printed
    totals = [row for row in map(str.split, printed.splitlines()) if row[:2] == ["requests", "service=shop"]]
    assert totals
    assert all(estimate == exact != "0" for _, _, estimate, _, exact, _ in totals)
