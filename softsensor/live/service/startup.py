"""Bringing each sensor back as it was, or starting it from its file."""

import logging

from softsensor.live.service.block import Block, Controls
from softsensor.live.service.changes import USUAL_RAMP
from softsensor.live.service.ledger import memory
from softsensor.live.service.model import Model, fingerprint
from softsensor.live.settings.schema import Settings
from softsensor.live.settings.sensors import check_model
from softsensor.live.state.records import Batch, Change
from softsensor.live.state.store import Store

log = logging.getLogger(__name__)


def open_block(name: str, settings: Settings, store: Store, now: int) -> Block:
    """Return a sensor's block, and store it at once if it is new or its model's file has changed."""
    own = settings.sensors[name]
    text = own.model.read_text(encoding="utf-8-sig")
    saved, results = store.saved(name), store.results(name, now - memory(own))
    batch, file = Batch(), fingerprint(text)

    def from_file() -> Model:
        return Model.start(text, own.model.name, own, settings.zone, now)

    def afresh() -> Block:
        for result in results:
            result.by_model = {}
        return Block(
            name, settings, [from_file()], Controls(file), (r for r in results if r.target in own.targets)
        )

    if saved is None:
        block = afresh()
    else:
        try:
            block = Block.restore(name, settings, *saved.unpack(), results)
            for model in block.models:
                check_model(model.sensor, own, settings.zone, settings.scan)
        except Exception as error:
            block = afresh()
            block.halt(
                f"Its stored state cannot be used ({str(error).rstrip('.')}). Mend that and restart, or "
                f"set the mode to Auto to start afresh from {own.model.name}."
            )
            log.error("%s: %s", name, block.damage)
    if block.controls.file != file:
        outcome = _follow_file(block, from_file())
        log.info("%s: %s", name, outcome)
        batch.changes.append(
            Change(now, "the service", name, "swap", {"file": own.model.name}, None, True, outcome)
        )
    if block.needs_snapshot:
        block.collect(batch, snapshot=True)
        store.commit(batch)
    return block


def _follow_file(block: Block, model: Model) -> str:
    """Let the model in a changed file take over as a swap would, so that it can be rolled back."""
    block.controls.file, block.needs_snapshot = model.fingerprint, True
    if model.fingerprint == block.models[0].fingerprint:
        return f"{model.position.label} now holds the model in service."
    standby = block.models[-1] if model.fingerprint == block.models[-1].fingerprint else model
    block.controls.shadow, block.controls.take_over, block.controls.ramp = True, USUAL_RAMP, None
    block.set_models([block.models[0], standby])
    return f"{model.position.label} has changed, and takes over on a ramp."
