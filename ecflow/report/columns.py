"""What a reader is told of each column."""

from typing import NamedTuple


class Column(NamedTuple):
    meaning: str = ""
    unit: str = ""  # a share is shown as %
    decimals: int | None = None  # by default, three figures


# In the order in which they are shown. Any other column is shown as it is, before `row`.
COLUMNS = {
    "number": Column("Its rank in the whole list, and its label on the map."),
    "target": Column('The material. Names joined by "or" cannot be told apart in these data.'),
    "verdict": Column("What a reviewer made of it. A site is mixed if its objects are both true and false."),
    "reason": Column("Why it is not listed."),
    "kind": Column("An object stands out of its ground. A deposit is named by its own absorptions."),
    "change": Column(
        "Whether the site is new, gone, lasting or unsure, by the material measured there on each date."
    ),
    "fraction": Column("The material's share of the fullest pixel.", "%"),
    "rate": Column(
        "The emission rate, which needs a wind. It was tested on simulated plumes only.", "kg/h", 0
    ),
    "rate_error": Column("One standard deviation, from clutter, eddies and the wind.", "kg/h", 0),
    "fit": Column("How much the material explains of what sets the object apart, from 0 to 1.", "", 2),
    "depth": Column("How far the main absorption dips under the continuum.", "%"),
    "evidence": Column(
        "How strongly the data favour the material. It is not calibrated. An anomaly has the log of its score.",
        "log odds",
        1,
    ),
    "significance": Column("How far the plume stands out of the smoothed map.", "σ", 1),
    "runner_up": Column("The next best material."),
    "margin": Column(
        "The evidence that the runner-up lacks. Under about 3, either may be right.", "log odds", 1
    ),
    "peak": Column("The highest enhancement of the gas.", "ppm·m", 0),
    "mass": Column("The gas in the plume.", "kg", 0),
    "mass_error": Column("One standard deviation of the mass.", "kg", 0),
    "length": Column("From the source to the plume's far end.", "m", 0),
    "source_guessed": Column("Whether nothing shows where the plume starts, so that its source is a guess."),
    "pixels": Column("How many pixels it covers."),
    "sightings": Column("How many scenes list it."),
    "first_seen": Column("The time of the first scene that lists it.", "UTC"),
    "last_seen": Column("The time of the last scene that lists it.", "UTC"),
    "clear_without": Column("How many scenes could have shown it at that place, and did not."),
    "clear_before": Column("The last of those scenes before it was first seen.", "UTC"),
    "clear_after": Column("The first of those scenes after it was last seen.", "UTC"),
    "scene": Column("The scene's name."),
    "time": Column("When the scene was taken.", "UTC"),
    "found": Column("How many rows the scene gave."),
    "error": Column("Why the scene was not searched. The next run tries it again."),
    "listed_from": Column("The share of a pixel from which it would be listed half the time.", "%"),
    "detector": Column("The detector that gave the score."),
    "member": Column("The member of the fused detector that fired."),
    "score": Column(
        "The detector's score at the peak pixel. An anomaly's is a multiple of the bar for listing."
    ),
    "pfa": Column(
        "The chance that ordinary ground scores as high. It is not the chance that the row is wrong."
    ),
    "extrapolated": Column("Whether the scene has too few pixels to show so small a pfa."),
    "alpha": Column(
        "The target's strength, as the detector fits it: a pixel's share from 0 to 1, or ppm·m for a gas."
    ),
    "alpha_error": Column("One standard deviation of a gas's alpha.", "ppm·m", 0),
    "beta": Column("The share of the ground that remains, as the detector fits it. With 1, none is hidden."),
    "fraction_error": Column(
        "One standard deviation of the fraction, with a sample's unknown brightness.", "%"
    ),
    "spectrum": Column("The library's spectrum that fits best."),
    "row": Column("Of the peak pixel or of a plume's source, from 0 at the top.", "pixels"),
    "col": Column("Of the peak pixel or of a plume's source, from 0 at the left.", "pixels"),
    "lon": Column("The longitude of that pixel's centre, on WGS 84.", "°", 6),
    "lat": Column("The latitude of that pixel's centre, on WGS 84.", "°", 6),
    "x": Column("That centre in the scene's coordinate system.", "map units", 6),
    "y": Column("That centre in the scene's coordinate system.", "map units", 6),
    "note": Column("The reviewer's note."),
    "site": Column("The id of its site: the objects of one material at one place."),
    "object": Column("The id of the site's best object."),
    "id": Column("It stays the same when the search is run again."),
}
