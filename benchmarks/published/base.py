"""A system that reads its networks from a folder."""

from pathlib import Path

import overtpoly as op


class Published(op.NeuralFeedbackSystem):
    """``Published(folder, **attributes)``. The controller is the file ``network``, unless overridden."""

    folder: Path
    network: str

    def __init__(self, folder, **attributes):
        super().__init__(folder=Path(folder), **attributes)

    def read(self, name):
        return op.Controller.from_onnx(self.folder / f"{name}.onnx")

    def default_controller(self):
        return self.read(self.network)
