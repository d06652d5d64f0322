"""Every constant that decides what is listed, and under which name."""

from typing import NamedTuple

# Raise it with any change that moves the list, so that workflows identify their objects again.
RECIPE_VERSION = 2

# Naming, for both kinds of evidence.

#: A gain is a rise in log likelihood. It runs this many times too high, as real bands are not independent.
OVERCOUNT = 2.0
#: A rock differs from its library sample, so two materials tie if their gains differ by less than about this share.
SAMPLE_SPREAD = 0.3
#: The three likeliest materials must hold the first probability. The name lists those with the second share of the
#: best one's.
SURE, TIE = 0.75, 0.3
#: A library has many spectra of the common materials. Beyond so many, a material is no more likely.
COMMON = 8
#: Each kind of ordinary ground is as likely as one material, and at least as this share of the whole library.
RIVAL_SHARE = 0.1
#: A further material in a pixel explains at least this share of what all of them do, in an object and in a deposit.
LEAST_SHARE, LEAST_SHARE_OF_ABSORPTIONS = 0.06, 0.1
#: Two spectra look alike above the first cosine, and one may stand for the other above the second.
ALIKE, NEAR_COPY = 0.7, 0.9
#: A target takes the place of a kind of ordinary ground that explains this share of its absorptions.
TAKES_RIVALS_PLACE = 0.8
#: A material with less than this share of another's fraction is that one's fringe, or a minor part of its deposit.
MINOR = 0.5
#: It is no fringe if the other's name has less than this share of the probability of its own.
UNLIKELY = 1e-3
#: With less gain, a pixel is no part of anything.
LEAST_GAIN = 5.0

# Shortcuts, which choose the pixels that are fitted.

#: A pixel is fitted as an object if its best ACE alone gives this share of the gain that is listed.
PROMISING = 0.6
#: Or if its best matched filter does so, were its noise this many times the usual variance.
NOISIEST = 3.0
#: Its absorptions are fitted if one spectrum explains this share of what plants and noise leave of them.
PROMISING_FIT = 0.55
#: Both tests are made along so many of the library's main axes.
LIBRARY_AXES = 40

# Objects, which stand out of their ground.

#: The noise of a pixel varies as in a multivariate t law of so many degrees of freedom, as in most real scenes.
NU = 5.0
#: Spectra depart from each other as a random walk does, over distances between these two, in nm.
NARROWEST_FEATURE, WIDEST_FEATURE = 15.0, 400.0
#: Traces of iron add so many times that walk's speed at 400 nm, which fades over this distance in nm.
BLUE_SPREAD, BLUE_REACH = 2.0, 300.0
#: Errors of calibration, which are independent from band to band, as a share of the departure.
CALIBRATION_ERROR = 0.05
#: The errors of a model of the atmosphere add to those, as a share of this usual departure.
USUAL_DEPARTURE = 0.045
#: So many sizes of the departure are tried for each pixel.
DEPARTURE_SIZES = 8
#: The prior odds of a material in a pixel are this many objects over all pixels and materials, times the fraction to
#: this power.
PRIOR_OBJECTS, PRIOR_POWER = 400.0, 1.25
#: A search of fewer pixels times materials does not lower the bar any further.
FEWEST_TRIALS = 10_000
#: A pixel may be no ground if its squared distance is this many times the usual one.
OUTLYING = 2.0
#: Or if it lies so many robust deviations towards a spectrum, at this cosine, and then has this fit.
FAR_SIGMAS, FAR_COSINE, FAR_FIT = 4.0, 0.5, 0.9

# Deposits, which their own absorptions name.


class Region(NamedTuple):
    #: Its stretches in nm. Each has its own continuum, and its features weigh by the inverse of the third number.
    stretches: tuple[tuple[float, float, float], ...]
    #: At this fit, the pixel is as likely to hold something else.
    least_fit: float
    #: A material is sought here if its absorptions here have this share of the strength of its strongest ones.
    #: With 0, the region takes the materials that are sought nowhere else.
    least_strength: float
    #: Features wider than this, in nm, are ignored.
    widest: float | None = None


REGIONS = (
    # Vibrations: clays, carbonates, sulphates and plastics. Water, which any sample may hold, blurs the first stretch.
    Region(((1330, 1950, 3), (2020, 2450, 1)), 0.7, 0.25),
    # The narrow lines of rare earths.
    Region(((440, 1330, 1),), 0.75, 0.3, 50),
    # Iron and pigments. Their broad shapes are easily matched by chance.
    Region(((440, 1330, 1),), 0.82, 0),
)
#: In log reflectance, any ground departs from a quadratic by this much in each band of 10 nm, and by this much more
#: in a smooth way over this distance in nm.
ROUGHNESS, WANDER, WANDER_REACH = 0.004, 0.008, 100.0
#: What the correction of the atmosphere gets wrong: the centre and the width in nm, and the relative error.
ATMOSPHERE = (
    (380, 40, 0.05), (762, 8, 0.03), (820, 12, 0.01), (940, 28, 0.04), (1130, 22, 0.05), (1385, 50, 0.05),
    (1875, 65, 0.05), (2008, 12, 0.03), (2058, 10, 0.015), (2500, 45, 0.05),
)  # fmt: skip
#: This share of the mean reflectance is added before the logarithm, so that shade does not show deep absorptions.
DARK = 0.1
#: A region holds at most so many independent features, and no sample matches a rock better than to this share.
FEATURES, MISMATCH = 36, 0.02
#: The gain that chance gives, over all of a region's bands.
CHANCE = 12.0
#: An absorption is at least this deep, and this many times the noise.
LEAST_DEPTH, LEAST_SIGMAS = 0.02, 6.0
#: A pixel holds at most so many times a sample's absorption, or its contrast.
DEEPEST = 1.5
#: Each further material leaves at most this share of what was left before.
LEFT_BY_NEXT = 0.6
#: A spectrum is taken for an impure sample, and loses this much in log odds, if common materials explain this share.
IMPURE_ODDS, IMPURE_FIT = 5.0, 0.88
#: A material with less than this share of the library's prior needs a better fit, and so does a deposit in a scene of
#: more than so many pixels.
RARE, SMALL_SCENE = 0.02, 500
#: Under so many pixels, the name that the whole spectrum gives an object outranks that of its absorptions.
SMALL_DEPOSIT = 10
