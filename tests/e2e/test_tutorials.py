"""The README and the tutorials work as pasted. Only the ports and the speed are changed."""

import pytest

from loopwright.config import load_plant, load_tuning
from support.manual import on_free_web_port, pasted, shell_script
from support.peers import free_port
from support.waiting import wait_until


def wait_for_pvs(cli, site, **expected):
    def arrived():
        loops = cli("ctl", "status", site, "--json").json["loops"]
        return {name: loops[name]["pv"] for name in expected} == pytest.approx(expected, abs=0.2)

    wait_until(arrived, timeout=60)


def test_the_readme_brings_the_column_to_its_new_set_point(tmp_path, cli):
    enter = 'cd "$work"\n'
    script = shell_script("README.md", on_free_web_port(after=enter))
    script = script.replace(enter, f"{enter}sed -i 's/^port = 5020/port = {free_port()}/' site.toml\n")
    with pasted(script, tmp_path) as shell:
        shell.run_to_pause()
        wait_for_pvs(cli, shell.file("site.toml"), top=96.5)
        assert shell.file("state/token").read_text()
        shell.finish()


def test_the_first_design_ends_with_two_tunings_and_a_report(tmp_path):
    with pasted(shell_script("docs/tutorials/first-design.md"), tmp_path) as shell:
        shell.finish()
    assert load_tuning(shell.file("tuning.toml")).pairing == {"top": "reflux", "bottom": "steam"}
    assert len(load_tuning(shell.file("full.toml")).cross) == 2
    assert shell.file("response.html").stat().st_size and shell.file("report.html").stat().st_size


@pytest.mark.timeout(400)
def test_commissioning_finds_the_boards_gain_and_reaches_both_set_points(tmp_path, cli):
    changes = {":5020": f":{free_port()}", "--speed 100": "--speed 200"} | on_free_web_port("cd board\n")
    with pasted(shell_script("docs/tutorials/commissioning.md", changes), tmp_path) as shell:
        shell.run_to_pause()
        wait_for_pvs(cli, shell.file("board/site.toml"), T1=45, T2=35)
        shell.finish()
    element = load_plant(shell.file("board/plant.toml")).transfer("T1", "Q1")
    assert element.num[-1] / element.den[-1] == pytest.approx(0.6, rel=0.03)
