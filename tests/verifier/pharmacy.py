"""A stock list with indexes, long enough for ranges and ends to leave most of it out."""

from functools import cache

from tests.support.liar import Forgery, ask, ask_and_save

STOCK = "stock.xml"

POLICY = b"""<policy_base searchable="code">
  <role name="chemist" isa="staff"/>
  <role name="trainee" isa="staff"/>
  <policy_spec Id="staff" subject="staff" priv="read" path="/"/>
  <policy_spec Id="locked" subject="trainee" priv="read" sign="-" path="//drug[@shelf = 'safe'] | //@code | //@unit"/>
  <policy_spec Id="names" subject="maker" priv="read" path="//drug/name"/>
  <policy_spec Id="own" subject="maker" priv="read" path="//drug/pack[@maker = $USER]"/>
</policy_base>"""


def drug(n):
    """The first and last are in the safe. Prices are 3n, and the fifth has two batches."""
    shelf, batches = "safe" if n in (1, 40) else f"s{n % 3}", ["b1", "b9", "b1"] if n == 5 else [f"b{n % 4 + 1}"]
    return (
        f'<drug id="d{n}" shelf="{shelf}"><name>Drug {n}</name>'
        f'<pack maker="m{n}" code="{n}00"><price unit="eur">{3 * n}</price></pack>'
        f"<expires>{2030 + n // 10}-0{n % 9 + 1}</expires><batch>{'</batch><batch>'.join(batches)}</batch></drug>"
    )


class Pharmacy:
    """cora is a chemist, tim a trainee, and m7 a maker, who sees every drug's name and its own pack."""

    def __init__(self, world):
        self.world = world
        for name, role in (("cora", "chemist"), ("tim", "trainee"), ("m7", "maker")):
            world.subscribe(name, [role])
        world.owner.add_index("price", "expires", "batch")
        world.serve(f"<stock>{''.join(map(drug, range(1, 41)))}</stock>".encode(), POLICY, STOCK)
        self.ask = cache(self._ask)

    def _ask(self, name, xpath, version="1.0", widen=False):
        return ask(self.world, name, STOCK, xpath, planning="narrow", version=version, widen=widen)

    def reply(self, *arguments, **options):
        return Forgery(self.ask(*arguments, **options))

    def saved(self, name, xpath):
        return ask_and_save(self.world, name, STOCK, xpath, planning="narrow")
