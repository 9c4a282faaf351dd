"""An owner, a publisher on a real socket, and their subjects, in a temporary folder."""

import json
from contextlib import ExitStack

from lxml import etree

from proofpress.owner import Owner
from proofpress.publisher import Publisher
from proofpress.subject import Client, Subject
from tests.support.data import EXAMPLES


class World:
    def __init__(self, folder, *, owner_database=None, publisher_database=None):
        self.folder, self.stack = folder, ExitStack()
        self.owner = self.stack.enter_context(Owner.create(folder / "owner", database=owner_database))
        self.owner_key = folder / "owner" / "owner.pub"
        self.url = self.start_publisher("publisher", database=publisher_database)
        self._clients = {}

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.stack.close()

    def start_publisher(self, name, options=None, database=None):
        return self.stack.enter_context(
            Publisher(self.folder / name, self.owner_key, database=database).running(options)
        )

    def start_service(self, options=None, **arguments):
        return self.stack.enter_context(self.owner.running(options, **arguments))

    def home(self, name):
        return self.folder / "subjects" / name

    def subscribe(self, name, roles=(), credentials=()):
        home = self.home(name)
        subject = Subject(home) if home.exists() else Subject.create(home, self.owner_key)
        subject.enrol(self.owner.subscribe(name, home / "subject.pub", roles=roles, credentials=credentials))

    def publish(self, **arguments):
        publication = self.owner.publish(self.url, **arguments)
        assert [delivery.error for delivery in publication.deliveries] == [None]
        return publication

    def client(self, name):
        if name not in self._clients:
            self._clients[name] = self.open_client(name, self.url)
        return self._clients[name]

    def open_client(self, name, *urls, **options):
        return self.stack.enter_context(Client.open(self.home(name), *urls, **options))

    def anonymous(self, *urls, **options):
        return self.stack.enter_context(Client.anonymous(self.owner_key, *(urls or [self.url]), **options))

    def result(self, name, document, xpath, **options):
        return self.client(name).query(document, xpath, **options).result

    def view(self, name, document):
        """The subject's whole verified view, in canonical form."""
        (tree,) = self.result(name, document, "/")
        return canonical(tree)

    def serve(
        self,
        document,
        policy=b'<policy_base><policy_spec Id="all" subject="reader" priv="read" path="/"/></policy_base>',
        document_id="doc.xml",
    ):
        """Publishes one document to one subject, `reader`."""
        self.owner.set_policy(policy)
        self.owner.add(document, document_id)
        if not self.home("reader").exists():
            self.subscribe("reader")
        return self.publish()

    def load_example(self, name, read=lambda path: path):
        """Publishes one of the papers' examples. Gives the document's id and the subjects' names."""
        folder = EXAMPLES / name
        (document,) = (path for path in folder.glob("*.xml") if path.name != "policy.xml")
        self.owner.set_policy(read(folder / "policy.xml"))
        self.owner.add(read(document), document.name)
        subjects = json.loads((folder / "subjects.json").read_text())
        for subject, given in subjects.items():
            self.subscribe(
                subject, given.get("roles", ()), [read(folder / given["credential"])] if "credential" in given else []
            )
        self.publish()
        return document.name, list(subjects)


def parse(xml):
    return etree.fromstring(xml, etree.XMLParser(huge_tree=True, collect_ids=False)).getroottree()


def canonical(xml):
    return etree.tostring(parse(xml) if isinstance(xml, bytes) else xml, method="c14n")
