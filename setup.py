"""Hand the description and the requirements in settings.ini to setuptools."""

from configparser import ConfigParser
from pathlib import Path

from setuptools import setup

parser = ConfigParser()
parser.read_string((Path(__file__).parent / "settings.ini").read_text(encoding="utf-8"))
settings = parser["DEFAULT"]
groups = ("fast", "widgets", "nbdev", "dev")
fast, widgets, nbdev, dev = (settings[f"{name}_requirements"].split() for name in groups)

setup(
    description=settings["description"],
    install_requires=settings["requirements"].split(),
    extras_require={"fast": fast, "widgets": widgets, "dev": fast + widgets + nbdev + dev},
)
