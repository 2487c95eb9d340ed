"""The networks that are trained, and where each is kept."""

from dataclasses import dataclass
from pathlib import Path

STUDIES = Path(__file__).resolve().parent
PACKAGE = STUDIES.parent / "overtpoly" / "systems" / "controllers"


@dataclass(frozen=True)
class Network:
    """A controller for the task of that name, with these hidden layers."""

    task: str
    path: Path
    hidden: tuple
    activation: str = "relu"


NETWORKS = (
    Network("pendulum", PACKAGE / "pendulum.onnx", (25,) * 2),
    Network("acc", PACKAGE / "acc.onnx", (20,) * 5),
    Network("tora", PACKAGE / "tora.onnx", (100,) * 3),
    Network("tora", STUDIES / "tora_3x50.onnx", (50,) * 3),
    Network("tora", STUDIES / "tora_3x200.onnx", (200,) * 3),
    Network("unicycle", PACKAGE / "unicycle.onnx", (500,)),
    Network("unicycle", STUDIES / "unicycle_1x250.onnx", (250,)),
    Network("unicycle", STUDIES / "unicycle_1x1000.onnx", (1000,)),
    Network("attitude", PACKAGE / "attitude.onnx", (64,) * 3, "sigmoid"),
    Network("attitude", STUDIES / "attitude_3x128.onnx", (128,) * 3),
)
