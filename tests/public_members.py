"""The public methods of each public class. The site's API reference shows these too."""

MEMBERS = {
    "Agent": "act build controller from_gin model q summary update",
    "Callback": "on_evaluation on_log on_train_begin on_train_end",
    "Dataset": "from_transitions load __len__",
    "ReplayBuffer": "add_batch add_sequence as_dataset capacity clear data_spec gather_all "
    "get_next num_frames",
    "extend.Critic": "build",
    "extend.CriticModule": "call diagnostics loss network next_values q sampled_q signatures "
    "targets td_loss update_targets values",
    "extend.Encoder": "build",
    "extend.MLP": "given",
    "extend.Noise": "normal uniform",
    "extend.Policy": "build",
    "extend.PolicyModule": "act call conditioned diagnostics explore loss network next_actions "
    "propose signatures targets view",
    "extend.Problem": "value_range",
}
