"""Which laser lit a channel. Files also hold dyes' and filters' peaks, which are no lasers."""

from collections.abc import Iterable

from csa_scope.storage.external.formats.recorded import Channel, positive


def lit_channel(
    name: str, lines: Iterable[tuple[object, object]], notes: list[str], named_nm: object = None
) -> Channel:
    """A channel with its laser. Where several could be that one, a note asks for it.

    Args:
        name: The channel's.
        lines: The wavelength in nm and the setting in % of each laser that was on.
        notes: Gets that note.
        named_nm: The excitation that the channel names. It only chooses among `lines`.
    """
    lit = {(round(nm, 3), positive(share)) for line, share in lines if (nm := positive(line))}
    named = positive(named_nm) or 0
    lit = {line for line in lit if abs(line[0] - named) < 2} or lit
    if len(wavelengths := sorted({nm for nm, _ in lit})) == 1:
        return Channel(name, wavelengths[0], percent=None if len(lit) > 1 else lit.pop()[1])
    listed = ", ".join(f"{nm:g}" for nm in wavelengths)
    note = f"Several lasers were on ({listed} nm). Give the one for your dye as ‹wavelength_nm›."
    if wavelengths and note not in notes:
        notes.append(note)
    return Channel(name)


def percent_passed(attenuation: str | None) -> float | None:
    """A laser's setting in %. An attenuation of 0 lets all the light through."""
    return round(100 * (1 - float(attenuation)), 6) if attenuation else None
