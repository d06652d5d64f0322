"""Pass 1: the global statistics, and whatever the background gathers beside them, as a tree reduction."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import attrgetter, itemgetter
from typing import NamedTuple

import numpy as np
from dask.tokenize import tokenize

from ecflow.backgrounds.base import Background
from ecflow.backgrounds.block import Block
from ecflow.backgrounds.moments import Moments
from ecflow.backgrounds.sample import sampling_rate
from ecflow.backgrounds.scan import BandRescan, FirstLook, Scan, ScreenRescan, TileStatistics, merged
from ecflow.backgrounds.scene_model import SceneModel, Summary
from ecflow.backgrounds.screen import Screen
from ecflow.errors import warn
from ecflow.graph.tasks import Graph, Ref, call, listed
from ecflow.graph.tiling import choose_tiling
from ecflow.stages.detect.blocks import Blocks, Inputs, Unread

# Few tiles are read again, so one task looks after several.
TILES_PER_REPAIR = 8
# A border of fill makes every tile wait for the screen, so that work is spread wider.
RESCAN_TASKS = 16


class Scanned(NamedTuple):
    """The tasks of pass 1."""

    summary: Ref
    gathered: Ref  # by the background, in the bands used
    screen: Ref  # None if the scene has no pixel for it to find
    early_screen: Ref  # from the first look alone, so it asks for no statistics of the scene
    rough_summary: Ref  # likewise; None if the scene is too small for one


def scan_scene(graph: Graph, blocks: Blocks, background: Background | None = None) -> Scanned:
    is_sample, blocks = blocks.pixels.sampled is not None, blocks.sample(graph)
    pixels = blocks.pixels
    prefer, reach = (background.tile_shape, background.reach) if background else (None, None)
    tiling = choose_tiling(pixels.scene.cube, pixels.bands_held, prefer=prefer)
    # Named by what they depend on, so that runs computed together share them.
    wavelengths = None if blocks.fitted else pixels.doubtful_wavelengths
    gathering = background and (background.name, background.settings)
    graph = graph.branch(tokenize(blocks.token, tiling.chunks, gathering, wavelengths, is_sample))
    unread = [blocks.unread(tile, reach) for tile in tiling]
    candidates, size = pixels.candidates, pixels.scene.shape[0] * pixels.scene.shape[1]

    # What a transform gives is not screened: its pixels were, as they were read.
    looking = candidates, background, wavelengths, blocks.fitted is None
    look = graph.reduce("scan", [call(_look, i, block, *looking) for i, block in enumerate(unread)])
    rescans = graph.add("rescans", None, FirstLook.rescans, look, candidates, wavelengths)

    def read_again(name: str, function: Callable[..., object], each: int, *known: Ref) -> Ref:
        starts = range(0, len(unread), each)
        calls = [call(function, i, listed(unread[i : i + each]), *known, background) for i in starts]
        return graph.reduce(name, calls, tiles_each=each)

    again = read_again("rescan", _rescan, min(len(unread) // RESCAN_TASKS + 1, TILES_PER_REPAIR), rescans)
    scan = graph.add("whole-scan", None, _whole_scan, look, rescans, again)
    rereads = graph.add("rereads", None, Scan.rereads, scan, size)
    repaired = read_again("repair", _repair, TILES_PER_REPAIR, rereads, rescans)
    found = graph.add(
        "finish", None, _finish, scan, repaired, rescans, candidates, wavelengths, size, is_sample
    )
    summary, gathered, screen = (
        graph.add(name, None, itemgetter(n), found) for n, name in enumerate(Scanned._fields[:3])
    )
    early_screen = graph.add("early-screen", None, attrgetter("screen"), rescans)
    return Scanned(
        summary, gathered, screen, early_screen, graph.add("rough", None, _rough, look, candidates)
    )


def screened_blocks(graph: Graph, pixels: Inputs, fitted: Ref | None = None, early: bool = False) -> Blocks:
    """Less the wild pixels that a scan of the scene as it is finds. `early` suits a scene too small for statistics."""
    scanned = scan_scene(graph, Blocks(graph, replace(pixels, transform=None)))
    return Blocks(graph, pixels, fitted).screened(scanned.early_screen if early else scanned.screen)


def gather_again(
    graph: Graph, blocks: Blocks, background: Background, learned: Background | Ref, model: Ref
) -> Ref:
    """The background's own pass, for when it could not gather during the scan."""
    tiling = choose_tiling(blocks.pixels.scene.cube, blocks.pixels.bands_held, prefer=background.tile_shape)
    sampled = blocks.pixels.sampled
    share = 1.0 if sampled is None else float(sampled.mean())
    return graph.reduce(
        "gather",
        [call(_gather, blocks.unread(tile, background.reach), learned, model, share) for tile in tiling],
    )


def _look(
    tile: int,
    unread: Unread,
    candidates: np.ndarray,
    background: Background | None,
    wavelengths: np.ndarray | None,
    screens: bool,
) -> FirstLook:
    block, gather = unread.read(candidates), background.gather if background else None
    if screens:
        return FirstLook.of(tile, block, gather, wavelengths)
    return FirstLook(block.bands, None, Scan.of(tile, block, gather), frozenset([tile]), frozenset())


def _read_again(unread: Unread, rescans: ScreenRescan) -> Block:
    return replace(unread, screen=rescans.screen or unread.screen).read(rescans.candidates)


def _rescan(
    first: int, unread: list[Unread], rescans: ScreenRescan, background: Background | None
) -> Scan | None:
    total = None
    for tile, waiting in enumerate(unread, first):
        if tile in rescans.tiles:
            scan = Scan.of(tile, _read_again(waiting, rescans), background.gather if background else None)
            total = scan if total is None else total.merge(scan)
    return total


def _whole_scan(look: FirstLook, rescans: ScreenRescan, again: Scan | None) -> Scan:
    return reduce(Scan.merge, filter(None, (look.scan if rescans.keeps_scan else None, again)))


def _repair(
    first: int,
    unread: list[Unread],
    rereads: BandRescan,
    rescans: ScreenRescan,
    background: Background | None,
) -> TileStatistics | None:
    total = None
    for tile, waiting in enumerate(unread, first):
        if tile in rereads.redo:
            block = _read_again(waiting, rescans)
            block = block.validated(block.bands[rereads.varying])
            total = merged(
                total, TileStatistics.of(block, rereads.rate, background.gather if background else None)
            )
    return total


def _finish(
    scan: Scan,
    repaired: TileStatistics | None,
    rescans: ScreenRescan,
    asked: np.ndarray,
    wavelengths: np.ndarray | None,
    size: int,
    is_sample: bool,
) -> tuple[Summary, object, Screen | None]:
    candidates, tally = rescans.candidates, merged(scan.kept(size), repaired)
    if wavelengths is not None and (wet := wavelengths[~candidates[asked]]).size:
        spans = " and ".join(
            f"{w.min():.0f}–{w.max():.0f}" for w in (wet[wet < 1600], wet[wet >= 1600]) if w.size
        )
        warn(
            f"Left out {wet.size} water-vapour band(s) at {spans} nm, which are noise in this scene. To use them, "
            "name the wavelengths with bands (--bands)."
        )
    if rescans.screen and rescans.screen.doubtful:
        warn(
            f"About {rescans.screen.doubtful:.0%} of the pixels have one and the same spectrum, which lies apart "
            "from all others. If it is fill, it spoils the background: leave it out with mask."
        )
    summary = Summary.of(candidates, scan, tally)
    gathered = tally.gathered if tally else None
    gathered = None if gathered is None else gathered.select(summary.used[candidates])
    return summary, gathered, rescans.screen if scan.wild or is_sample else None


def _rough(look: FirstLook, candidates: np.ndarray) -> Summary | None:
    """Of the few pixels from which the screen is learned."""
    if look.probes is None:
        return None
    pixels = look.probes.pixels
    is_filled = np.isfinite(pixels).mean(axis=0) > 0.5
    is_sound = np.isfinite(pixels[:, is_filled]).all(axis=1) & ~Screen.of(pixels, look.bands).among(pixels)
    if is_sound.sum() < 2:
        return None
    sample = look.probes[is_sound]
    moments = Moments.of([np.nan_to_num(sample.pixels).astype(float)], len(look.bands))
    used = candidates.copy()
    used[candidates] = is_filled & moments.varying
    return Summary(candidates, moments, sample).within(used) if used.any() else None


def _gather(unread: Unread, background: Background, model: SceneModel, share: float) -> object:
    rate = sampling_rate(
        min(round(model.moments.count / share), unread.scene_shape[0] * unread.scene_shape[1])
    )
    return background.gather(unread.read_valid(model.used), rate)
