"""ROS messages as the JSON that the tests read, whichever library decoded them."""


def xyz(vector):
    return [vector.x, vector.y, vector.z]


def pose_json(topic, message):
    stamp, pose = message.header.stamp, message.pose.pose
    return {
        "kind": topic,
        "frame": message.header.frame_id,
        "time_us": stamp.sec * 10**6 + stamp.nanosec // 1000,
        "position": xyz(pose.position),
        "orientation": [*xyz(pose.orientation), pose.orientation.w],
        "covariance": [float(entry) for entry in message.pose.covariance],
    }


def frames_json(message):
    frames = {
        each.child_frame_id: {
            "parent": each.header.frame_id,
            "position": xyz(each.transform.translation),
            "w": each.transform.rotation.w,
        }
        for each in message.transforms
    }
    return {"kind": "/tf_static", "frames": frames}
