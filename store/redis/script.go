package redis

import (
	"crypto/sha1"
	"embed"
	"encoding/hex"
	"fmt"
	"regexp"
	"slices"
	"sync"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/internal/counter"
)

//go:embed lua/*.lua
var luaFiles embed.FS

// features are the parts of the decision script that a batch needs. Lua sets
// up every function anew on every call, so each set of them is a script of its own.
type features uint8

const (
	withWindow features = 1 << iota
	withRolling
	withBucket
	withSlots
	withRecords
	withClaims
	withTallies
	withFull
)

var featureNames = [...]string{"window", "rolling", "bucket", "slots", "records", "claims", "tallies", "full"}

var (
	decisionScripts = func() (scripts [1 << len(featureNames)]func() *script) {
		for set := range scripts {
			scripts[set] = newScript("decide", features(set))
		}
		return scripts
	}()

	sealScript    = newScript("seal", 0)
	ackScript     = newScript("ack", 0)
	publishScript = newScript("publish", 0)
	changesScript = newScript("changes", 0)
	getScript     = newScript("get", 0)
	scanScript    = newScript("scan", 0)
	timeScript    = newScript("time", 0)
	probeScript   = newScript("probe", 0)
	seesScript    = newScript("sees", 0)
	inspectScript = newScript("inspect", 0)
)

// luaConstants are written into the scripts, so that Go and Lua cannot disagree.
var luaConstants = map[string]any{
	"MAX": amount.Max.Whole(), "MAX_LIFE": int64(counter.MaxLife.Seconds()),
	"TAKEN_LIFE": int64(store.TakenTTL.Seconds()), "TABLE_HISTORY": tableHistory,
	"MARKER_LIFE": int64(markerLife.Seconds()), "SCAN_STEP": scanStep,

	"WINDOW": tagWindow, "ROLLING": tagRolling, "BUCKET": tagBucket, "SLOTS": tagSlots,
	"RECORD": tagRecord, "TAKEN": tagTaken, "ONCE": tagOnce, "CLAIM": tagClaim, "ROW": tagRow, "LEVEL": tagLevel,
	"EMPTY": luaByte(tagEmpty), "APPLIED_BYTE": luaByte(byte(store.Applied)),

	"HEADER": "'<BI5I5I6I3'", "HEADER_SIZE": headerSize,
	"BUCKET_VALUE": "'<BI5I5I6I3I7I7'", "BUCKET_SIZE": bucketSize,
	"PART": "'<I6I6I3'", "PART_SIZE": partSize,
	"LEASE_SIZE": leaseSize, "HOLDER_SIZE": holderSize,
	"RECORD_HEADER": "'<BI5'", "RECORD_HEADER_SIZE": recordHeaderSize,
	"POINTER_MARK": `'\0` + pointerMark[1:] + `'`, "POINTER_SIZE": pointerSize, "MEMO_AT": memoAt,
	"CLAIM_HEADER": "'<BI5I4'", "CLAIM_HEADER_SIZE": 10,
	"ROW_VALUE": "'<Bi7I3i7I3'", "ROW_SIZE": rowSize,

	"STEP":        "'<BBBHHddddd'",
	"STEP_WINDOW": store.Window, "STEP_ROLLING": store.Rolling, "STEP_BUCKET": store.Bucket, "STEP_SLOTS": store.Slots,
	"STEP_NOTE": stepNote, "STEP_GET": stepGet, "STEP_DELETE": stepDelete, "STEP_TAKE": stepTake,
	"STEP_PUT": stepPut, "STEP_ONCE": stepOnce, "STEP_CLAIM": stepClaim, "STEP_RELEASE": stepRelease,
	"STEP_FIND": stepFind, "STEP_DROP": stepDrop, "STEP_TRIM": stepTrim,
	"END_NOT": endNot, "END_COMMIT": endCommit, "BUCKET_TERMS_SIZE": 5 * 8,

	"REQUIRED": store.Required, "OPTIONAL": store.Optional, "REGARDLESS": store.Regardless, "ALWAYS": modeAlways, "INSIST": modeInsist,
	"APPLIED": store.Applied, "REFUSED": store.Refused, "GONE": wireGone, "REPLAYED": wireReplayed, "UNREADABLE": wireUnreadable,
	"FULL": wireFull,
}

func luaByte(b byte) string { return fmt.Sprintf(`'\%d'`, b) }

type script struct {
	source, sha []byte
}

var (
	luaInclude  = regexp.MustCompile(`(?m)^ *--include (\w+)(?: if (\w+))?$`)
	luaConstant = regexp.MustCompile(`\b[A-Z][A-Z_]+\b`)
)

// newScript returns a function that builds a script on first use.
func newScript(file string, set features) func() *script {
	return sync.OnceValue(func() *script {
		text := luaConstant.ReplaceAllStringFunc(expand(file, set), func(name string) string {
			switch value := luaConstants[name].(type) {
			case nil:
				return name
			case string:
				return value
			default:
				return fmt.Sprintf("%d", value)
			}
		})
		sum := sha1.Sum([]byte(text)) // Redis's name for it
		return &script{source: []byte(text), sha: hex.AppendEncode(nil, sum[:])}
	})
}

// expand returns a file with each line "--include FILE [if FEATURE]" replaced.
func expand(file string, set features) string {
	text, err := luaFiles.ReadFile("lua/" + file + ".lua")
	if err != nil {
		panic(err) // The files are embedded.
	}
	return luaInclude.ReplaceAllStringFunc(string(text), func(line string) string {
		words := luaInclude.FindStringSubmatch(line)
		if words[2] != "" && set&(1<<slices.Index(featureNames[:], words[2])) == 0 {
			return ""
		}
		return expand(words[1], set)
	})
}
