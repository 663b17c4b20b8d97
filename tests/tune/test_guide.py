import shutil
import subprocess
from pathlib import Path

from guides import follow


def test_the_guide_to_less_origin_traffic(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = follow("cut-origin-traffic.md", "newsroom")
    assert "$cacheplan_expires" in Path("out/lifetimes.conf").read_text(encoding="utf-8")
    assert "before any `return (deliver)`" in printed
    assert "(dry run)" in printed
    assert "/api/scores.json" in Path("out/tune.html").read_text(encoding="utf-8")
    if varnishd := shutil.which("varnishd"):
        Path("out/own.vcl").write_text('vcl 4.1; backend origin none; include "./cacheplan.vcl";')
        check = [varnishd, "-j", "none", "-C", "-f", Path("out/own.vcl").resolve()]
        subprocess.run(check, check=True, capture_output=True)
