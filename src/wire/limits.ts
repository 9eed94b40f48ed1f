/** Every bound on a queue, a buffer or a wait, in one place. docs/limits.md explains them. */

const KiB = 1024;
const MiB = 1024 * KiB;

/** Nodes that differ in this number refuse each other. docs/upgrading.md lists it for each version. */
export const PROTOCOL_VERSION = 10;

export const MAX_TAG = 2 ** 31 - 1;
export const MAX_RANKS = 65_535;
export const MAX_RANKS_PER_NODE = 256;
export const MAX_NODES_PER_HOST = 1024;
/** How many communicators one rank may have that it has neither freed nor revoked. */
export const MAX_COMMUNICATORS = 65_536;
/** The largest hostfile or invite file. */
export const MAX_TEXT_FILE_BYTES = 8 * MiB;
/** A node has room for this many ranks beyond those it starts with. */
export const EXTRA_THREADS = 8;
/** How many rounds of replacements `rebuild` tries while ranks keep dying. */
export const REBUILD_ROUNDS = 16;
/** How many bytes an RMA window may queue for one target, beyond those in flight. */
export const WINDOW_QUEUE_BYTES = 1024 * MiB;
export const MAX_PORTS = 1024;
export const MAX_WAITING_AT_PORT = 1024;
/** How long a host may take to answer after ssh or srun has been started. */
export const HOST_TIMEOUT_MS = 12_000;
export const SLURM_STEP_TIMEOUT_MS = 30 * 60_000;
/** A channel cuts messages into pieces of this size, and has this many of them under way. */
export const CHANNEL_PIECE_BYTES = 48 * KiB;
export const CHANNEL_WINDOW_PIECES = 64;
/** A channel is closed once this much waits in it. That is room for two of the largest messages. */
export const CHANNEL_QUEUE_BYTES = 4096 * MiB;
/** How long a channel whose connection has broken waits for another. */
export const CHANNEL_RESUME_MS = 5000;
/** A connection to a relay is probed this often, and given up when a probe goes unanswered this long. */
export const RELAY_KEEP_ALIVE_MS = 10_000;
export const RELAY_SILENCE_MS = 15_000;
/** The largest module that can be shipped, with all that it imports. */
export const MAX_BUNDLE_BYTES = 64 * MiB;
export const MAX_MESSAGE_BYTES = 2047 * MiB;

/** Larger messages wait at the sender until a receive matches their envelope. */
export const EAGER_BYTES = 64 * KiB;
/** Up to this size, a typed array can be sent to a thread of the same node without the mailbox. */
export const MAX_AT_ONCE_BYTES = 4 * KiB;
/** What a queued message costs its receiver beyond the payload. */
export const ENVELOPE_BYTES = 128;
/** A receiver returns flow-control credit to a sender once it has consumed this many bytes. */
export const CREDIT_STEP_BYTES = 64 * KiB;
export const CHUNK_BYTES = 60 * KiB;
/** How much matched payload may be in flight from one rank to another. */
export const BULK_WINDOW_BYTES = 2 * MiB;
/** How many unfinished sends and receives one rank may have. */
export const MAX_PENDING_OPERATIONS = 1_000_000;
/** How many handles of one kind, such as requests or datatypes, a rank of a compiled program may have. */
export const MAX_HANDLES = 1_000_000;
/** How many files such a rank may have open, and how much it reads or writes in one request. */
export const MAX_OPEN_FILES = 1024;
export const MAX_FILE_PIECE_BYTES = MiB;
/** The memory that a compiled rank may use, if its snapshot is to fit in a message. */
export const MAX_SNAPSHOT_BYTES = 1920 * MiB;
/** By how many small collectives on one communicator a rank may be ahead of another in a snapshot. */
export const MAX_REPLAYS = 64;

/** The unmatched payload that one rank may have waiting at another. */
export function eagerBudgetBytes(ranks: number): number {
  return Math.min(16 * MiB, Math.max(256 * KiB, Math.floor(64 * MiB / ranks)));
}

/** A node has a ring for each ordered pair of threads, so rings shrink as threads multiply. */
export function ringBytes(threads: number): number {
  return threads <= 25 ? 512 * KiB : threads <= 73 ? 128 * KiB : 32 * KiB;
}

/** Frames are batched up to this size, which with its headers fills one Noise message. */
export const BATCH_BYTES = 63 * KiB;
/**
 * How much unacknowledged data a link may have. A control frame never waits behind more than this.
 */
export const LINK_WINDOW_BYTES = 2 * MiB;
/** A connection that has this much unwritten drops packets, and their links send them again. */
export const CONNECTION_BUFFER_BYTES = 16 * MiB;
/** After this much payload has passed, a program's node collects its young garbage, and all of it. */
export const COLLECT_YOUNG_BYTES = 4 * MiB;
export const COLLECT_ALL_BYTES = 32 * MiB;
export const MAX_PACKET_BYTES = 64 * MiB;
export const MAX_CONNECTIONS = 8192;
/** Inbound connections that have yet to prove that they know the secret. */
export const MAX_UNADMITTED_CONNECTIONS = 1024;
/** A pool's node has two neighbours on each of this many rings. */
export const POOL_RINGS = 3;
/** A pool's node closes a connection that does not lead to a neighbour once it is unused this long. */
export const IDLE_CONNECTION_MS = 2000;
/** The same after it has carried data. This outlasts the pause between a leader's announcements. */
export const IDLE_DATA_CONNECTION_MS = 30_000;
/** How many suspects a node of a large pool dials at a time, in order to answer others' polls. */
export const MAX_WITNESS_DIALS = 3;
/** How many of the latest deaths a pool's node remembers, and how many it tells a new neighbour. */
export const REMEMBERED_DEATHS = 16_384;
export const REPLAYED_DEATHS = 64;
/** libp2p's record of a peer is deleted this long after its last connection has closed. */
export const PEER_RECORD_MS = 1000;

/** A rank asks for a lane once it has sent a peer this much, counting each frame as this much more. */
export const LANE_THRESHOLD_BYTES = 512 * KiB;
export const LANE_FRAME_BYTES = 16 * KiB;
/** The threshold grows whenever a lane is refused or breaks, up to this. */
export const MAX_LANE_THRESHOLD_BYTES = 16_384 * MiB;
export const MAX_LANES_PER_RANK = 32;
export const MAX_LANES_PER_NODE = 256;
/** The room in a lane's send log: over three times what flow control lets go unacknowledged. */
export const LANE_LOG_BYTES = 64 * MiB;
export const LANE_CONNECT_MS = 3000;
/** How many callers of a lane's port may be in their handshake at once. */
export const MAX_LANE_CALLERS = 64;
/** A lane is given up once the link has had to stand in for it this many times in a row. */
export const MAX_LANE_MISSES = 3;
/** A lane changes its key after this many TLS records. */
export const LANE_KEY_RECORDS = 2 ** 23;

export const DEFAULT_FAILURE_TIMEOUT_MS = 10_000;
export const MIN_FAILURE_TIMEOUT_MS = 100;
/** Notices gather for this long before a node brings its neighbours up to date. */
export const CATCH_UP_DELAY_MS = 100;
/**
 * A program's threads rehearse a recovery this long after the start, which a short program never
 * pays for, and then this often, since the engine drops code that has not run for half a minute.
 */
export const FIRST_REHEARSAL_MS = 300;
export const REHEARSAL_MS = 20_000;
export const DIAL_TIMEOUT_MS = 20_000;
export const START_TIMEOUT_MS = 60_000;
/** How long a process has from SIGTERM until it ends, unless `--grace` says otherwise. */
export const LEAVE_GRACE_MS = 1500;
/** How long a waiting rank with a core to itself polls before it sleeps. */
export const SPIN_MS = 0.1;
/**
 * A waiting rank that shares its core yields it between polls, for at most this many polls and this
 * long.
 */
export const SHARED_SPIN_TURNS = 200;
export const SHARED_SPIN_MS = 1;
/** How often a call looks for what it needs before it returns a pending promise, with a core to itself and without. */
export const CALL_SPIN_TURNS = 200;
export const CALL_YIELD_TURNS = 16;
/** With more threads than this for each core, a waiting rank sleeps at once. */
export const MAX_SPIN_OVERSUBSCRIPTION = 8;
/** The threads for each core that are assumed where they are not known. */
export const ASSUMED_OVERSUBSCRIPTION = 2;
/** How long message traffic may keep a rank's timers and I/O waiting. */
export const YIELD_MS = 2;
/** Once this much of the command's output waits for its reader, whatever prints is held up. */
export const OUTPUT_QUEUE_BYTES = MiB;
/** Beyond this, standard error is dropped, and a host that prints on although it is held is given up. */
export const MAX_UNHELD_OUTPUT_BYTES = 256 * MiB;
/** A command that has been told to end gives up a reader that takes nothing for this long. */
export const STUCK_OUTPUT_MS = 1000;
/** A line of output that is longer than this is split. */
export const MAX_LINE_BYTES = 16 * MiB;

export function heartbeatMs(timeoutMs: number): number {
  return Math.min(timeoutMs / 10, 1000);
}

/** An idle node or agent waits this many failure timeouts for a supervisor that has gone silent. */
export const ORPHAN_TIMEOUTS = 6;

/** How many unfinished jobs a cluster accepts, and how many bytes their code and data may take. */
export const CLUSTER_JOBS = 100;
export const CLUSTER_JOB_BYTES = 16_384 * MiB;
/** How many pools of a cluster share its workers at once. Later ones wait. */
export const CLUSTER_RUNNING_POOLS = 8;
/**
 * A cluster keeps this many ended jobs, as far as they fit in this many bytes, and always the last.
 */
export const CLUSTER_ENDED_JOBS = 100;
export const CLUSTER_ENDED_BYTES = 4096 * MiB;
/** How many runs of consecutive ids a cluster remembers of the jobs that it no longer keeps. */
export const CLUSTER_ID_RANGES = 100_000;
/**
 * A cluster's host dials others until it has this many neighbours, and sheds those beyond this
 * many.
 */
export const CLUSTER_NEIGHBOURS = 4;
export const CLUSTER_MAX_NEIGHBOURS = 12;
/** How many lost hosts a cluster's host keeps looking for. */
export const CLUSTER_LOST_HOSTS = 64;
/** How often a cluster starts a program whose runs keep losing hosts. */
export const CLUSTER_PROGRAM_STARTS = 20;
/** A job that has failed on this many hosts is not tried on more. */
export const CLUSTER_FAILING_HOSTS = 3;
/** How many jobs a host fetches at once, and how many requests of one peer may wait for its disk. */
export const CLUSTER_DOWNLOADS = 4;
export const CLUSTER_OPEN_REQUESTS = 64;
/** How much of a program's latest output a cluster keeps, and how much a watcher gets at a time. */
export const CLUSTER_OUTPUT_BYTES = 16 * MiB;
export const CLUSTER_LIVE_OUTPUT_BYTES = 256 * KiB;
/** A cluster ends an open pool whose caller has been gone for this long. */
export const CLUSTER_CALLER_MS = 10 * 60_000;
/** A program is reported as deadlocked once all its ranks have waited this long without traffic. */
export const DEADLOCK_NOTICE_MS = 10_000;
/** A program fails after this many recoveries in a row that find no newer checkpoint. */
export const MAX_FUTILE_RECOVERIES = 20;
/** It also fails after this many in a row that lose the same ranks, at most a checkpoint apart. */
export const MAX_REPEATED_RECOVERIES = 100;
/** Checkpoints in a host's cache folder are removed once their run has not written for this long. */
export const CHECKPOINT_AGE_MS = 7 * 24 * 3_600_000;
/** Of the runs of one command in one folder, a new run leaves the files of only this many. */
export const EARLIER_RUNS_KEPT = 2;
/** How long a run waits for another, which may have been killed, to leave a checkpoint directory. */
export const RUN_ENDING_MS = 4000;
/** Checkpoints leave this much of the cache folder's disk free, or a twentieth if that is less. */
export const FREE_DISK_BYTES = 1024 * MiB;
/** A cache folder that does not answer for this long, or reads this slowly, is given up. */
export const CACHE_TIMEOUT_MS = 30_000;
export const CACHE_BYTES_PER_MS = KiB;
/** How many requests a rank may have waiting for its host's cache folder. */
export const MAX_CACHE_REQUESTS = 6;
/** How many different notices a program's ranks may have printed. */
export const MAX_NOTICES = 1000;

/** Collectives switch to their large algorithms at this payload. */
export const LARGE_BYTES = 128 * KiB;
/** A pipelined collective sends an array in pieces of this size. */
export const PIECE_BYTES = 256 * KiB;
/** In a collective, a part this large is sent straight to its destination, not in a bundle. */
export const LARGE_PART_BYTES = 8 * KiB;
/** A communicator's members in a node ask for shared memory after this many calls that could use it. */
export const CALLS_BEFORE_BLOCK = 8;
/** Up to this many members of one node each read the parts of all. */
export const MAX_DIRECT_MEMBERS = 16;
/** The shared memory through which a communicator's large arrays pass. */
export const BLOCK_STAGING_BYTES = 2 * MiB;
/** How many blocks a node keeps for members that have yet to ask for them. */
export const MAX_UNCLAIMED_BLOCKS = 64;
/** A collective that has waited this long asks whether the other rank made the same call. */
export const STAMP_CHECK_MS = 1000;
/** How many finished collectives a rank remembers, to tell other ranks which calls it made. */
export const COLLECTIVE_HISTORY = 1024;

/**
 * How many tasks a pool hands out beyond those whose results it has folded in order, and how many
 * bytes the waiting results may take.
 */
export const POOL_WINDOW_TASKS = 262_144;
export const POOL_WINDOW_BYTES = 64 * MiB;
export const MAX_BATCH_TASKS = 8192;
export const BATCH_MS = 25;
export const PERSISTENT_BATCH_MS = 200;
export const TASK_TRIES = 3;
export const MAX_RETRIES = 1000;
export const CHECKPOINT_INTERVAL_MS = 30_000;
/** How long a pool's host that is told to leave waits for its tasks' next checkpoints. */
export const SAVE_GRACE_MS = 20_000;
/** How much of the tasks' checkpoints a node keeps. */
export const TASK_CHECKPOINT_BYTES = 1024 * MiB;
/** How much a command may print and leave to be collected. */
export const MAX_COMMAND_RESULT_BYTES = 1024 * MiB;
/** How much a compiled program may add to its folder on a cluster's host. */
export const MAX_JOB_FOLDER_BYTES = 16 * 1024 * MiB;
/** How much of that a snapshot holds, in case the host that has the folder is lost. */
export const MAX_FOLDER_COPY_BYTES = 256 * MiB;
/** The longest line with which a persistent program may answer a task. A string can hold little more. */
export const MAX_ANSWER_LINE_BYTES = 500 * MiB;
/** The longest row of an input file, and the most columns of an output table. */
export const MAX_ROW_BYTES = 64 * MiB;
export const MAX_COLUMNS = 16_384;
export const MAX_SKIPPED_TASKS = 100_000;
/** A repeat's index is made of its row and its place in the row, and must stay below 2⁵³. */
export const MAX_REPEATS_OF_ROW = 2 ** 32;
export const MAX_STUDY_ROWS = 2 ** 21;
/** Each numeric field of a study takes up to three columns. */
export const MAX_STUDY_FIELDS = 4096;
/** With a target error, a row has at least and at most this many repeats, unless options say otherwise. */
export const DEFAULT_MIN_REPEATS = 30;
export const DEFAULT_MOST_REPEATS = 1_000_000;
/** How many hashes a journal keeps of prefixes of its results. */
export const JOURNAL_MARKS = 64;
/** How many examples a notice gives of cells or files. */
export const MAX_EXAMPLES = 10;
/** A master takes a snapshot this often, or less often if its state is large. */
export const SNAPSHOT_MS = 400;
export const SNAPSHOT_BYTES_PER_MS = 4 * KiB;
/** How many tasks of an open pool its master holds, and how many more may queue at the caller. */
export const OPEN_POOL_TASKS = 16_384;
export const MAX_QUEUED_TASKS = 1_000_000;
export const CACHE_BYTES = 1024 * MiB;
/** The largest size of a job's `data`, of its `wasm`, and of all its encoded inputs together. */
export const MAX_BLOB_BYTES = 4096 * MiB;
/** Signed orders name chunks of this size, so it cannot change. This many are fetched at a time. */
export const CONTENT_CHUNK_BYTES = 256 * KiB;
export const CONTENT_REQUESTS = 8;
/** How many tasks a job without `reduce` may have. The engine cannot grow an array much further. */
export const MAX_COLLECTED_TASKS = 100_000_000;
/** Results are logged and copied in segments of about this size. */
export const SEGMENT_BYTES = MiB;
/** A longer result has a segment of its own, which is copied in pieces. A command's stays on disk. */
export const LONG_RESULT_BYTES = 4 * MiB;
/** A master hands out no tasks while this many bytes of results wait for its node to log them. */
export const UNLOGGED_BYTES = 16 * MiB;
/**
 * A worker or master is given up once it has ended this many times in a row before loading the job.
 */
export const START_TRIES = 5;
