"""The examples at the end of each command's `--help`.

Those that need no broker run in this order in an empty folder, with the files that `simulate`
writes.
"""

EXAMPLES = {
    "demo": ["demo --output demo.html"],
    "simulate": ["simulate fault --epochs 6 --output site"],
    "adjust": ["adjust site/obs.csv --config site/network.toml"],
    "run": ["run site/obs.csv --config site/network.toml --points site/points.csv --state state"],
    "status": ["status --state state"],
    "edit": [
        "edit reject 2020-01-01 W1 W2 --why 'staff not plumb' --state state",
        "edit correct 2020-01-01 5 --column length_km --value 0.6 --state state",
        "edit log --state state",
        "edit undo 2 --state state",
    ],
    "analyze": [
        "analyze site/obs.csv --models",
        "analyze --state state --relative 'W*' 'E*'",
    ],
    "design": ["design --state state --detect 0.5"],
    "report": [
        "report --state state --output report.html",
        "report --state state --figure map --output map.png",
    ],
    "sheet": [
        "sheet --state state --output sheet.html",
        "sheet --state state --epoch 2024-01-01 --language zh --output sheet.xlsx",
    ],
    "export": [
        "export --state state --output results.xlsx",
        "export --state state --table series --output series.csv",
    ],
    "surface": [
        "surface --state state --output velocity.tif",
        "surface --state state --output contours.geojson",
    ],
    "compile": ["compile"],
    "dashboard": ["dashboard --state state"],
    "serve": ["serve --bootstrap localhost:9092 --state worker"],
    "send": ["send site/obs.csv --network site --bootstrap localhost:9092"],
    "tail": ["tail --topic alerts --bootstrap localhost:9092"],
    "notify": ["notify receivers.toml"],
    "backup": [
        "backup --state state --output monday",
        "backup --bootstrap localhost:9092 --output tuesday",
    ],
    "restore": ["restore monday --state restored", "restore state --bootstrap localhost:9092"],
    "verify": ["verify --state monday", "verify --bootstrap localhost:9092"],
    "retire": [
        "retire simulated-fault --state restored --archive old-site",
        "retire site --bootstrap localhost:9092 --archive old-site",
    ],
}


def epilog(command: str) -> str:
    """The examples of a command. `\\b` keeps the help from joining and wrapping their lines."""
    lines = [f"  stream-adjust {example}" for example in EXAMPLES[command]]
    return "\n".join(["\b", "Examples:" if len(lines) > 1 else "Example:", *lines])
