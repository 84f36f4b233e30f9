from tada_torch.detection._streams.records import Recorder, Story, StreamEvent
