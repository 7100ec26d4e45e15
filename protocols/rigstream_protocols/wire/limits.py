"""Sizes, rates and periods that both ends of the wire rely on. docs/protocol.md lists them."""

KIB = 1024
MIB = 1024 * KIB

BLOCK_BYTES = 256 * KIB  # longer blocks are split, which bounds queues that count messages
MESSAGE_BYTES = 8 * MIB  # a larger message is counted and refused
RESULT_BYTES = 7 * MIB  # leaves room for what travels with it
FRAME_BYTES = 16 * MIB  # a larger frame makes ZeroMQ drop the connection before reading it
VALUE_BYTES = 4 * KIB  # an event's value, or a member's health
NAME_CHARACTERS = 100
CHANNELS = 16_384
NESTING = 100  # lists and maps inside each other, in a value, a result or an answer
RESULT_PARTS = 500_000  # lists and maps in a result, each of which every subscriber has to build
MEMBERS = 64  # services; and as many other members are listed, though any number may attach
PUBLISHERS = 256  # services that have published results in a daemon's life; as many others
DERIVED_STREAMS = 64  # likewise
LISTED_RUNS = 512  # no further derived run is opened while a daemon lists this many
PAST_RUNS = 64  # superseded runs that a daemon goes on listing once its history has none of them

QUEUED_MESSAGES = 512  # in the daemon, for each subscriber
UNREAD_REPLY_BYTES = 8 * MIB  # per connection; beyond it, large replies are refused
REQUESTS_PER_SECOND = 2000  # per connection, with a burst of one second's worth

HEARTBEAT_SECONDS = 0.5
SILENCE_SECONDS = 2.0
MEMBER_SILENCE_SECONDS = 3.0
GRACE_SECONDS = 2.0  # for which a trigger whose key is withdrawn may still end and log its work
