"""Records what this release offers and stores: `python -m tests.releases.record`.

Run it once, on the commit that is released, and commit the new folder, which is named after the version. The tests
beside it hold all later code to every such folder, so never change one. The files in inputs/ say what is recorded,
and may grow, because each release keeps its own copies.
"""

import contextlib
import itertools
import shutil
import sys
import tempfile
from pathlib import Path

from tests.releases import cluster, configs, interfaces, one_process, saved, served
from tests.releases.recorded import INPUTS, sketchd, write_json
from tests.support.broker import Broker
from tests.support.daemon import Daemon


def record(release, scratch):
    write_json(release / "library.json", interfaces.library())
    write_json(release / "commands.json", interfaces.commands())
    write_json(release / "options.json", interfaces.options())
    configs.record(release)
    saved.record(release)
    shutil.copyfile(INPUTS / "served.yaml", release / "served.yaml")
    folders = (scratch / f"daemon-{number}" for number in itertools.count())
    running = contextlib.ExitStack()

    def start_daemon(config):
        return running.enter_context(Daemon(next(folders), config))

    with Broker(scratch / "kafka") as kafka, running:
        write_json(release / "served-by-one.json", served.of_one_process(release, kafka, start_daemon))
        write_json(release / "served-by-cluster.json", served.of_a_cluster(release, kafka, start_daemon))
        running.close()
        cluster.record(release, kafka, start_daemon)
    with Broker(scratch / "second-kafka") as kafka, running:  # some topics have the same names as the cluster's
        one_process.record(release, kafka, start_daemon)


def main():
    release = INPUTS.with_name(sketchd("--version").split()[-1])
    if release.exists():
        sys.exit(f"Release {release.name} is already recorded. Set the new version first.")
    with tempfile.TemporaryDirectory(prefix="sketchd-release-") as scratch:
        draft = Path(scratch, release.name)
        draft.mkdir()
        record(draft, Path(scratch))
        shutil.copytree(draft, release)
    print(f"Recorded release {release.name} in {release}.")


if __name__ == "__main__":
    main()
