"""The goal of the largest box of reliable settings."""

import math
from dataclasses import replace

import torch

from botorch_ptr.optim.box_finishing import finish
from botorch_ptr.optim.boxes import Frame
from botorch_ptr.optim.wishes import Wishes
from botorch_ptr.policies.answers import Precision
from botorch_ptr.policies.box_finding import cautious_inscriber
from botorch_ptr.policies.level_set import LevelSet
from botorch_ptr.policies.most_reliable import MostReliable
from botorch_ptr.policies.plan import Plan
from botorch_ptr.policies.step import Step
from botorch_ptr.tuning import ANSWERING, BOXES, SUGGESTING


class Ranges(LevelSet):
    """Runs go to the weak points of the largest box that may be reliable."""

    def _plan(self, step: Step) -> Plan:
        frame, allowed = Frame(self.space, Wishes()), [self.allowed(self.goal.alpha)]
        hopeful = cautious_inscriber(
            frame, [step.belief()], None, allowed, -BOXES.optimism, BOXES.planning
        )
        hopeful = replace(hopeful, seed=step.seed)
        if len(anchors := hopeful.anchors()) == 1:  # None is safe yet.
            return MostReliable._plan(self, step)
        box = replace(hopeful.largest(anchors)[0], on_steps=True)
        seen = hopeful.weak_points(box, SUGGESTING.effort.designs)
        designs = hopeful.designs(box, seen.places[seen.lowest(len(seen.places), 0)])
        designs = self.space.near(self.space.levels(designs)) if frame.size else designs
        return self._plan_for(step, designs) if len(designs) else super()._plan(step)

    @torch.no_grad()
    def precision(self, level: float = ANSWERING.level) -> Precision:
        if not (sure := self.ranges(self.requirements, Wishes(), level)):
            cause = f"No box is known to be reliable enough, with {100 * level:g}% confidence."
            return Precision(1.0, cause)
        beliefs, allowed = (
            [replace(self.measures, dense=True).fine().belief],
            [self.allowed(self.goal.alpha)],
        )
        frame, rough = Frame(self.space, Wishes()), [self.measures.quick().belief]
        hopeful = cautious_inscriber(
            frame, rough, beliefs, allowed, -BOXES.optimism, BOXES.answering
        )
        box = finish(hopeful, *hopeful.largest(hopeful.anchors()))
        lacking = 0.0 if box is None else max(1 - sure.share / math.exp(frame.log_share(box)), 0.0)
        return Precision(lacking, f"The box may lack about {lacking:.0%} of the largest volume.")
