"""Every limit that Proofpress enforces. `docs/security.md` lists them."""

KB = 1024
MB = 1024 * KB
GB = 1024 * MB

# Files
DOCUMENT_BYTES = 1 * GB  # after decompression and entity expansion
DOCUMENT_DEPTH = 2000
GZIP_RATIO = 200  # how many times larger a file may grow when it is unpacked,
GZIP_FREE_BYTES = 16 * MB  # once it is past this size
EXPANSION_FREE_BYTES = 20 * MB  # what entities and default attributes may add, besides five times the file
READS_PER_ENTITY_FILE = 16  # how often one document may load the same DTD or entity file
NAME_CHARACTERS = 255  # a document id, or a subject's or a role's name
VALUES_PER_RULE = 250  # that one subscriber has for all the variables of one rule

# Keys
KEY_ROTATIONS = 1000  # in an owner's key chain, which travels with every reply

# Queries
QUERY_CHARACTERS = 64 * KB
QUERY_DEPTH = 100  # brackets, predicates and operators inside one another
ANCHORS_PER_REQUEST = 256
STEPS_PER_ANCHOR = 64
DOCUMENTS_PER_REQUEST = 1000

# Messages, before and after decompression alike
REQUEST_BYTES = 1 * MB
MESSAGE_VALUES = 2_000_000  # in one JSON message
UPDATE_BYTES = 32 * MB
UPDATE_NODES = 500_000  # tags and attributes in one XUpdate request
UPDATE_INSTRUCTIONS = 10_000  # operations, variables and conditions in one XUpdate request
UPDATE_ADDED_NODES = 1_000_000  # what one request may write or keep in variables, over all the nodes it selects
UPDATE_ADDED_CHARACTERS = 64 * MB
UPDATE_NAME_CHARACTERS = 64 * KB  # a name, prefix or namespace that an update writes
UPLOAD_BYTES = 16 * GB
REPLY_BYTES = 256 * MB
REPLY_DEPTH = 10_000
REPLY_PART_BYTES = 4 * MB  # a part of a reply that is read whole, such as its header; and any start tag in its content
REPLY_PART_NODES = 50_000  # elements and attributes in such a part
REPLY_FREE_MARKS = 100_000  # that a reply may list, besides one for each 64 of its bytes
WRITTEN_PAGE_BYTES = 64 * MB  # one page that a subject's write makes: a record, or a user's trails

# Time
CLOCK_SKEW_SECONDS = 30
REQUEST_SECONDS = 15  # to send a request's headers, or its body at no less than the rate below
SLOWEST_BYTES_PER_SECOND = 16 * KB
CONNECT_SECONDS = 10
ANSWER_SECONDS = 120  # that a caller waits for a whole answer
STATUS_SECONDS = 20  # that an owner waits for a publisher to say what it holds
PUBLISH_SECONDS = 10  # that the answer to a write waits for publishers to take it
RETRY_SECONDS = 60  # that a caller spends, in all, on the waits that a server asks for
UPLOAD_SECONDS = 3600  # that an owner waits for a publisher to take an upload

# Deciding one subject's update
UPDATE_SECONDS = 10
UPDATE_SECONDS_PER_MB = 2  # more, for each MB of the document
UPDATE_MEMORY_BYTES = 2 * GB
UPDATE_MEMORY_PER_BYTE = 100  # more, for each byte of the document
RECEIPT_SECONDS = 7 * 24 * 3600  # that the outcome of an update which changed nothing is kept for a retry

# What subjects' writes may add to a signed document, over the version that the operator last signed
GROWTH_FREE_BYTES = 4 * MB  # to its pages, and as much to its secure structure
PAGES_GROWTH_PER_BYTE = 64  # more to its pages, for each byte of the document
STRUCTURE_GROWTH_PER_BYTE = 1  # more to its secure structure, likewise

# Each subject, at each worker
REQUESTS_PER_MINUTE = 60_000
SLOW_REQUESTS_WAITING = 128  # large queries or updates, which take turns

# At each worker
STRANGER_REQUESTS_PER_MINUTE = 12_000  # from all who do not subscribe, together
ANONYMOUS_ALLOWANCES = 10  # anonymous readers together may make as many requests as this many subjects
ANONYMOUS_UNSENT_BYTES = 256 * MB  # of large replies to them, past which the next must wait
CONNECTIONS = 2000

# Sites
SITE_FREE_BYTES = 256 * MB  # the sum of all the views that a site holds
SITE_BYTES_PER_BYTE = 16  # more, for each byte of the documents
SITE_FILE_BYTES = 1 * MB  # `site.xml`, and the first blob
SITE_KEEP_SECONDS = 3600  # that a replaced blob stays, for readers and caches that are a little behind

# Stores
AUDIT_RESERVE_BYTES = 256 * MB  # of the audit log's disk, which anonymous queries may not take
POSTGRES_ROW_BYTES = 1000 * MB
SUBJECT_CACHE_BYTES = 128 * MB


def may_unpack_to(packed_bytes: int) -> int:
    return max(GZIP_FREE_BYTES, GZIP_RATIO * packed_bytes)
